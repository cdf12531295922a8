"""Each solver as `solve(y0, args, tolerance) -> (final state as a vector, evaluations of f)`."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from problems import flat

import jaxmork as jm


def ours(problem):
    def solve(y0, args, tolerance):
        method = "stiff" if problem.stiff else "auto"
        sol = jm.solve(
            problem.f, (0.0, problem.t1), y0, args, method=method, rtol=tolerance, atol=tolerance, throw=False
        )
        return flat(sol.y), sol.stats["num_evals"]

    return solve


def peer(problem, solver, form):
    """diffrax on the problem's own tree, or on one flat vector, which is often faster."""

    def solve(y0, args, tolerance):
        field, start = (problem.flat_field, flat(y0)) if form == "flat" else (problem.tree_field, y0)
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            problem.t1,
            None,
            start,
            args,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            max_steps=16384,
            throw=False,
        )
        # All of these solvers reuse their last stage. The count leaves out Newton's iterations.
        evaluations = sol.stats["num_steps"] * (len(solver.tableau.b_sol) - 1)
        return jnp.where(sol.result == diffrax.RESULTS.successful, flat(sol.ys), jnp.nan), evaluations

    return solve


def peers(problem, quick):
    solvers = (
        [diffrax.Kvaerno5(), diffrax.Kvaerno3()]
        if problem.stiff
        else [diffrax.Dopri8(), diffrax.Tsit5(), diffrax.Dopri5()]
    )
    forms = ("flat", "tree") if isinstance(problem.y0, jm.Jet | dict) and not quick else ("flat",)
    return {
        f"{type(s).__name__} {form}": peer(problem, s, form)
        for s in solvers[: 1 if quick else None]
        for form in forms
    }


def jax_ode(problem):
    """Its tolerances are static, so each is compiled at first use: too slow for large systems."""
    if problem.stiff or flat(problem.y0).size > 100:
        return None

    @partial(jax.jit, static_argnums=2)
    def compiled(y0, args, tolerance):
        def field(y, t):
            return problem.flat_field(t, y, args)

        return odeint(field, flat(y0), jnp.array([0.0, problem.t1]), rtol=tolerance, atol=tolerance)[-1]

    return lambda y0, args, tolerance: (compiled(y0, args, float(tolerance)), 0)


def scipy(problem):
    def solve(y0, args, tolerance):
        result = problem.scipy(
            max(float(tolerance), 3e-14), float(tolerance), "LSODA" if problem.stiff else "DOP853"
        )
        return result.y[:, -1], result.nfev

    return solve


def heyoka(problem):
    """A Taylor integrator in compiled code. It needs `f` in symbols, so only the orbits have it."""
    try:
        import heyoka as hy
    except ImportError:
        return None
    if problem.name not in ("Kepler", "Pleiades"):
        return None
    count = problem.y0[0].size
    x, v = (np.array(hy.make_vars(*(f"{name}{i}" for i in range(count)))).reshape(-1, 2) for name in "xv")

    def pull(apart):
        return apart * (apart[0] ** 2 + apart[1] ** 2) ** -1.5

    if problem.name == "Kepler":
        force = [-pull(x[0])]
    else:
        pairs = {(i, j): pull(x[j] - x[i]) for i in range(7) for j in range(i)}
        force = [
            sum((j + 1.0) * (pairs[i, j] if j < i else -pairs[j, i]) for j in range(7) if j != i)
            for i in range(7)
        ]
    system = [*zip(x.ravel(), v.ravel(), strict=True), *zip(v.ravel(), np.ravel(force), strict=True)]
    start, integrators = np.asarray(flat(problem.y0)), {}

    def solve(y0, args, tolerance):
        if float(tolerance) not in integrators:
            integrators[float(tolerance)] = hy.taylor_adaptive(
                system, start, tol=float(tolerance), compact_mode=count > 2
            )
        integrator = integrators[float(tolerance)]
        integrator.time, integrator.state[:] = 0.0, start
        integrator.propagate_until(problem.t1)
        return integrator.state.copy(), 0

    return solve


CONTEXT = {"jax.experimental.ode": jax_ode, "SciPy": scipy, "heyoka": heyoka}
"""Shown for comparison; the ratios are against diffrax."""
