"""The loss and gradient of networks in float32, at equal error of the gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import contestants
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import problems
from programs import Program
from work_precision import compare, sweep_all, tolerances

import jaxmork as jm

ERRORS = (1e-2, 1e-3, 1e-4)
BATCH, WIDTH, T1 = 256, 64, 1.0


class Model(NamedTuple):
    name: str
    f: Callable
    y0: Any
    layers: list
    loss: Callable
    """Of the final state."""


def network(sizes, gain):
    """Weights larger than at initialisation, as training leaves them. Otherwise one step would do."""
    rng = np.random.default_rng(0)
    shapes = zip(sizes, sizes[1:], strict=False)
    return [(gain * rng.normal(size=(n, m)) / n**0.5, 0.1 * rng.normal(size=(1, m))) for n, m in shapes]


def apply(layers, x):
    for weight, bias in layers[:-1]:
        x = jnp.tanh(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]


def neural_ode():
    """The whole batch is one state, so that both solvers multiply matrices by matrices."""
    starts, targets = np.random.default_rng(1).normal(size=(2, BATCH, 8))

    def loss(y):
        return jnp.mean((y - targets.astype(y.dtype)) ** 2)

    return Model("Neural ODE", lambda t, y, p: apply(p, y), starts, network([8, WIDTH, WIDTH, 8], 2), loss)


def flow():
    """A continuous normalising flow in the plane, with the exact divergence."""

    def f(t, y, layers):
        def velocity(x):
            return apply(layers, jnp.concatenate([x, jnp.full_like(x[:, :1], t)], axis=1))

        v, derivative = jax.linearize(velocity, y[0])
        return v, sum(derivative(jnp.zeros_like(v).at[:, i].set(1))[:, i] for i in range(2))

    def loss(y):
        return jnp.mean(jnp.sum(y[0] ** 2, axis=1) / 2 - y[1])

    y0 = np.random.default_rng(1).normal(size=(BATCH, 2)), np.zeros(BATCH)
    return Model("Normalising flow", f, y0, network([3, WIDTH, WIDTH, 2], 2), loss)


def solution(model, y0, layers, tolerance):
    return jm.solve(model.f, (0.0, T1), y0, layers, **contestants.our_options(tolerance))


def ours(model, y0, layers, tolerance):
    sol = solution(model, y0, layers, tolerance)
    return sol.y, sol.stats["num_evals"]


def peer(solver, model, y0, layers, tolerance):
    """With a checkpoint for each step that it is likely to take, so that it recomputes none."""
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=48)
    sol = contestants.diffrax_solution(model.f, solver, T1, y0, layers, tolerance, 1024, adjoint=adjoint)
    return jax.tree.map(lambda x: x[0], sol.ys), contestants.diffrax_evaluations(solver, sol)


def reference(model, y0, layers, tolerance):
    return jax.tree.map(lambda x: x[-1], problems.runge_kutta(model.f, y0, layers, T1, 200)), 0


def training_step(solve, model, y0, layers, tolerance):
    def loss(layers):
        y, evaluations = solve(model, y0, layers, tolerance)
        return model.loss(y), evaluations

    gradient, evaluations = jax.grad(loss, has_aux=True)(layers)
    return problems.flat(gradient), evaluations


def measure(model, options):
    exact = np.asarray(jax.jit(partial(training_step, reference, model))(model.y0, model.layers, None)[0])
    with jax.enable_x64(False):
        inputs = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), (model.y0, model.layers))
        method_at = contestants.method_at(partial(solution, model), *inputs)
        programs = {"jaxmork": Program(partial(training_step, ours, model), inputs, method_at)}
        for solver in options.choose(
            [diffrax.Tsit5(), diffrax.Dopri8()], [diffrax.Bosh3(), diffrax.Dopri5()]
        ):
            programs[type(solver).__name__] = Program(
                partial(training_step, partial(peer, solver), model), inputs
            )
        grid = tolerances(1 if options.quick else 0.5, 1, 6.5)
        return sweep_all(programs, exact, options, ERRORS, grid, problems.norm_error)


def report(options):
    models = [make() for make in options.choose([neural_ode, flow])]
    compare({model.name: measure(model, options) for model in models}, ERRORS)
