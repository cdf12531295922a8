"""After a reset or a jump, an algebraic variable is on its branch, or the solve has failed."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmork as jm
from tests.support import close, slow

CURVES = {
    "pole": lambda z, x: z + 10 * z / (1 + z) - x,
    "narrow pole": lambda z, x: z - 1e-3 / (z - 300) - x,
    "even pole": lambda z, x: z - 1 / (z - 300) ** 2 - x,
    "moving pole": lambda z, x: z - x - 1 / (z - x),
    "tangent": lambda z, x: jnp.tan(z) - x,
    "cubic": lambda z, x: z**3 - 3 * z - x,
    "bump": lambda z, x: z - 3 * jnp.tanh(z) - x,
    "sine": lambda z, x: jnp.sin(z) - x,
    "moving fold": lambda z, x: z**2 - x * z + 1,
    "no pole": lambda z, x: z / jnp.expm1(z) - x,
    "kinks": lambda z, x: 1e-3 * z + jnp.clip(z - 2, -1, 1) - x,
    "switch": lambda z, x: jnp.sign(x) * (z + z**3) - x,
    "diode": lambda z, x: 1e-14 * jnp.expm1(z / 0.026) + 1e-3 * z - x,
}


@cache
def jumper(listed):
    """A solve in which `x` jumps at `t = 1`, in two equal cells. One compilation serves all the curves."""

    def f(t, y, args):
        which, new = args[:2]
        x, z = jnp.where(listed & (t > 1), new, y["x"]), y["z"].value
        # The other curves get a harmless point.
        parts = [
            jnp.where(which == k, g(jnp.where(which == k, z, 0.5), jnp.where(which == k, x, 2)), 0)
            for k, g in enumerate(CURVES.values())
        ]
        return {"x": 0.0, "z": sum(parts)}

    def reset(t, y, args, _):
        return {"x": args[1], "z": jm.Algebraic(y["z"].value + args[2])}

    def solve(which, z, old, new, nudge):
        jump = {"jumps": [1.0]} if listed else {"events": jm.Schedule([1.0], reset)}
        y0 = {"x": old, "z": jm.Algebraic(jnp.full(2, z))}
        sol = jm.solve(f, (0, 2), y0, (which, new, nudge), throw=False, **jump)
        return sol.y["z"].value, sol.status, sol.t

    return jax.jit(solve)


def jumped(name, z, old, new, listed=False, nudge=0.0):
    return jumper(listed)(list(CURVES).index(name), *map(float, (z, old, new, nudge)))


@pytest.mark.parametrize("listed", [False, slow(True)])
@pytest.mark.parametrize(
    ("name", "z", "old", "new", "branch"),
    [
        ("pole", 10, 20, 1.6, (-0.99, 10)),
        ("pole", 1e4, 1e4, -100, (-0.99, 10)),
        ("pole", 20, 1.6, 1.6, (-0.99, 10)),
        ("narrow pole", 400, 400, 200, (300 + 1e-9, 400)),
        ("even pole", 400, 400, 200, (300.01, 400)),
        ("tangent", 0, 0, 30, (0, 1.57)),
        ("cubic", -1.01, 1.999, -50, (-9, -1)),
        ("sine", 1.5, 0.997, -0.9, (-1.57, 1.57)),
        ("no pole", 3, 0.15, 4, (-9, -1)),
        ("kinks", -500, -1.5, 0.3, (1, 3)),
        ("kinks", 0, -1, 3, (3, 1e4)),
        ("switch", 1, 2, -10, (0, 9)),
        ("diode", 5, 0.1, -0.1, (-200, 0)),
        ("diode", -100, -0.1, 10, (0, 2)),
    ],
)
def test_the_root_on_the_same_branch_is_found(name, z, old, new, branch, listed):
    found, status, _ = jumped(name, z, old, new, listed)
    assert status == 0
    close(found, [brentq(CURVES[name], *branch, args=(new,), xtol=1e-13)] * 2, 1e-8)


@pytest.mark.parametrize("listed", [False, slow(True)])
@pytest.mark.parametrize(
    ("name", "z", "old", "new"),
    [
        ("cubic", -2, -2, 10),
        ("cubic", -1.01, 1.999, 2.5),
        ("bump", -10, -7, 10),
        ("moving fold", 2.6, 3, 10),
        ("moving fold", 2.6, 3, 1000),
        ("moving pole", 1, 0, 5),
    ],
)
def test_a_root_on_another_branch_is_refused(name, z, old, new, listed):
    assert jumped(name, z, old, new, listed)[1:] == (jm.Status.NO_SOLUTION, 1)


def test_a_reset_chooses_another_branch_by_its_guess():
    close(jumped("cubic", -2, -2, 18, nudge=4)[0], [3, 3], 1e-8)
    close(jumped("moving fold", 2, 2.5, 10.1, nudge=-1)[0], [0.1, 0.1], 1e-8)


@pytest.mark.slow
def test_a_dose_is_withdrawn_at_a_hit_and_the_derivative_follows():
    def final(share):
        def f(t, y, _):
            return {"x": -0.2 * y["x"], "z": CURVES["pole"](y["z"].value, y["x"])}

        wash = jm.Event(lambda t, y, _: t - 1, reset=lambda t, y, _: y | {"x": share * y["x"]})
        return jm.solve(f, (0, 2), {"x": 20.0, "z": jm.Algebraic(10.0)}, events=wash).y["z"].value

    def exact(share):
        x = 20 * share * np.exp(-0.4)
        return (x - 11 + jnp.sqrt((x - 11) ** 2 + 4 * x)) / 2

    close(jax.value_and_grad(final)(0.1), jax.value_and_grad(exact)(0.1), 1e-7)


def test_an_explicit_method_does_not_change_to_another_root():
    """The roots are `t - gap ± 1`, and the upper one is the nearer to zero until `t = gap`."""

    def solve(t1):
        equation = jm.Implicit(lambda t, y, top, gap: (top - t + gap) ** 2 - 1)
        return jm.solve(equation, (0, t1), 0.0, 0.5, method=jm.methods.Tsit5(), throw=False)

    close(solve(0.4).y, 0.4**2 / 2 + 0.5 * 0.4, 1e-7)
    late = solve(3.0)
    assert not late.success
    close(late.t, 0.5, 1e-4)
