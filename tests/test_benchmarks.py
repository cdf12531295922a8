"""The benchmark's generated networks, and that SUNDIALS solves the same equations as we do."""

import importlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples.benchmarks.network_problems import combustion, signalling


@pytest.fixture
def load(monkeypatch):
    """Imports a module of the benchmark, whose scripts find each other by their bare names."""
    pytest.importorskip("casadi")
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "examples/benchmarks")
    return importlib.import_module


@pytest.mark.parametrize("size", [20, 100, 500, 2000])
def test_a_network_has_its_size_and_every_species_reacts(size):
    network = signalling(size)
    rates = network.rates(0.0, np.linspace(0.1, 1, size), network.p, np)
    assert rates.shape == network.y0.shape == (size,) and np.all(rates != 0)
    assert np.ptp(np.log10(network.p)) > 5


@pytest.mark.parametrize("make", [lambda seed: signalling(20, seed), lambda seed: combustion(seed=seed)])
def test_the_seed_decides_the_network(make):
    first, again, other = make(0), make(0), make(1)
    assert first.source == again.source != other.source and np.array_equal(first.p, again.p)


@pytest.mark.parametrize("make", [lambda: signalling(20), lambda: combustion(20, 40)])
def test_jax_and_casadi_get_the_same_rates(load, make):
    network, ca = make(), load("casadi")
    equation, y = load("networks").symbolic(network), np.linspace(0.1, 1, len(network.y0))
    theirs = ca.Function("f", [equation["x"], equation["p"]], [equation["ode"]])(y, network.p)
    ours = network.rates(0.0, jnp.asarray(y), jnp.asarray(network.p), jnp)
    assert_allclose(theirs.full().ravel(), ours, rtol=1e-9)


def test_the_fuel_ignites_and_every_state_stays_bounded(load):
    network = combustion()
    ys = load("networks").cvodes(network).solve(1e-6)
    assert (network.species, len(network.p)) == (53, 325)
    assert ys.min() > -1e-6 and ys[:, :-1].max() < 1 and ys[1, -1] < 1.1 and 2 < ys[-1, -1] < 3


def test_the_adjoint_and_the_forward_gradient_agree(load):
    adjoint, forward = load("networks").cvodes_gradients(signalling(11), 1.0).values()
    assert load("problems").norm_error(adjoint.solve(1e-7), forward.solve(1e-7)) < 1e-4


@pytest.mark.parametrize(("name", "size"), [("brusselator", 5), ("beam", 5), ("brusselator_grid", 4)])
def test_a_large_problem_is_the_same_in_symbols(load, name, size):
    case, ca = getattr(load("large_stiff"), name)(size), load("casadi")
    y = case.y0 + np.linspace(0.1, 1, len(case.y0))
    assert_allclose(case.symbolic(ca.DM(y)).full().ravel(), case.f(0.0, y), rtol=1e-10)


def test_the_compiled_peer_solves_in_each_call_and_leaves_no_files(load, monkeypatch, tmp_path):
    sundials, ca = load("sundials"), load("casadi")
    if not sundials.COMPILER:
        pytest.skip("There is no C compiler.")
    monkeypatch.chdir(tmp_path)
    y = ca.SX.sym("y")

    def options(tolerance):
        return {"reltol": tolerance, "abstol": tolerance}

    peer = sundials.Peer("cvodes", {"x": y, "ode": -y}, [1.0], options, lambda f, y0: f(x0=y0)["xf"], [2.0])
    assert_allclose(peer.solve(1e-10, compiled=True), 2 / np.e, rtol=1e-7)
    called = sundials.callbacks(peer.program(1e-10, "sparse LU", True))
    assert {f.class_name() for f in called.values()} == {"External"} and not list(tmp_path.iterdir())


def test_idas_reaches_the_published_values(load):
    constrained, problem = load("constrained"), load("constrained_problems").akzo()
    c = problem.y0[0]
    y0 = np.append(c, 115.83 * c[0] * c[3])
    rate = -problem.residual(np, 0.0, y0, np.zeros(6))
    assert constrained.errors(problem, constrained.idas(problem, y0, rate).solve(1e-9)).max() < 1e-6
