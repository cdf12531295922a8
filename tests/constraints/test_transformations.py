"""Constrained equations under JAX's other transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxmork as jm
from tests.constraints.pendulum import POINT, cartesian, start
from tests.support import TSIT5, close

pytestmark = pytest.mark.slow

Y0 = {"u": 1.0, "i": jm.Algebraic(0.0)}


def discharge(t, y, resistance):
    return {"u": -y["i"].value, "i": resistance * y["i"].value - y["u"]}


def current(resistance):
    return jm.solve(discharge, (0, 1), Y0, resistance, rtol=1e-8, throw=False).y["i"].value


def exact(resistance):
    return jnp.exp(-1 / resistance) / resistance


def test_vmap_of_grad_with_a_member_that_is_singular():
    resistances = jnp.linspace(0, 2, 5)
    found = jax.jit(jax.vmap(jax.value_and_grad(current)))(resistances)
    assert all(np.isnan(x[0]) for x in found)
    close([x[1:] for x in found], jax.vmap(jax.value_and_grad(exact))(resistances[1:]), 1e-7)


def test_shard_map():
    resistances, mesh = jnp.linspace(0.5, 2, 4), Mesh(np.array(jax.devices()), ("members",))
    spread = jax.shard_map(jax.vmap(current), mesh=mesh, in_specs=P("members"), out_specs=P("members"))
    close(jax.jit(spread)(resistances), exact(resistances), 1e-7)


def swinging(gravity):
    p, kick = POINT | {"gravity": gravity}, jm.Event(lambda t, y, p: y["q"][0][0], reset=lambda t, y, p: y)
    return jm.solve(cartesian(3), (0, 1), start(p), p, ts=[0.5], events=kick).ys["tension"].value[0]


def with_mass(method, power, mass):
    equation = jm.Implicit(lambda t, y, top, mass: mass * top**power + jnp.maximum(y, 0))
    return jm.solve(equation, (0, 1), jnp.ones(70), mass, method=method).y[0]


def saturating(dose):
    def residual(t, y, top, dose):
        current = y["i"].value
        return {"u": top["u"] + current, "i": current / (1 + current) - jnp.where(t < 0.5, 0, dose)}

    return jm.solve(jm.Implicit(residual), (0, 1), Y0, dose, jumps=[0.5]).y["u"]


@pytest.mark.parametrize(
    "member",
    [swinging, saturating, *(partial(with_mass, *case) for case in [("stiff", 1), (TSIT5, 1), (TSIT5, 3)])],
)
def test_every_path_is_well_typed_under_shard_map(member):
    mesh = Mesh(np.array(jax.devices()), ("members",))
    spread = jax.shard_map(
        lambda x: member(x[0])[None], mesh=mesh, in_specs=P("members"), out_specs=P("members")
    )
    assert jax.eval_shape(partial(jax.jvp, spread), (jnp.ones(2),), (jnp.ones(2),))[1].shape == (2,)


def test_an_export_with_an_algebraic_variable_in_its_signature():
    def final(y0):
        return jm.solve(discharge, (0, 1), y0, 2.0, throw=False).y

    exported = jax.export.export(jax.jit(final), platforms=["cpu", "cuda", "tpu"])(Y0)
    close(jax.export.deserialize(exported.serialize()).call(Y0)["i"].value, exact(2.0), 1e-7)


def test_debug_nans_points_into_a_residual():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        jm.solve(jm.Implicit(lambda t, y, top, _: 2 * top - jnp.sqrt(1 - t)), (0, 2), 0.0)
