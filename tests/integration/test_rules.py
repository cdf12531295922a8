"""A solve runs the custom rules that its own functions have when it is called, whatever ran before."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

import jaxmork as jm
from tests.support import EULER, TSIT5, close, mostly_slow, slow


def through(g, k):
    """One Euler step of size 1 from 0 is `g(k)`."""
    return jm.solve(lambda t, y, k: g(k), (0, 1), 0.0, k, method=EULER, steps=1).y


def gradient(g):
    return jax.grad(lambda k: through(g, k))(1.0)


WEIGHTS = np.array([1.0, 2.0])


def triple(x):
    return (WEIGHTS * x[None]).sum()


# Each makes `3 x`, with a rule that calls `scale()` and says that the slope is 3 times that.


def by_vjp(scale):
    g = jax.custom_vjp(lambda x: triple(x))
    g.defvjp(lambda x: (triple(x), None), lambda _, bar: (scale() * triple(bar),))
    return g


def by_jvp(scale):
    g = jax.custom_jvp(lambda x: triple(x))
    g.defjvp(lambda x, v: (g(*x), scale() * triple(*v)))
    return g


def by_filter_vjp(scale):
    g = eqx.filter_custom_vjp(lambda x, shift: triple(x))
    g.def_fwd(lambda perturbed, x, shift: (triple(x), None))
    g.def_bwd(lambda _, bar, perturbed, x, shift: scale() * triple(bar))
    return lambda x: g(x, lax.stop_gradient(x))


def by_custom_gradient(scale):
    return jax.custom_gradient(lambda x: (triple(x), lambda bar: scale() * triple(bar)))


def by_symbolic_jvp(scale):
    """The rule reads `scale` only if the second input does not move."""
    g = jax.custom_jvp(lambda x, other: triple(x))

    def rule(x, v):
        return g(*x), (scale() if isinstance(v[1], SymbolicZero) else 1.0) * triple(v[0])

    g.defjvp(rule, symbolic_zeros=True)
    return lambda x: g(x, 2.0)


def by_symbolic_vjp(scale):
    """The second output has no derivative."""
    g = jax.custom_vjp(lambda x: (triple(x), x))

    def backward(_, bars):
        if not isinstance(bars[1], SymbolicZero):
            raise NotImplementedError
        return (scale() * triple(bars[0]),)

    g.defvjp(lambda x: ((triple(x.value), x.value), None), backward, symbolic_zeros=True)
    return lambda x: g(x)[0]


RULES = [by_vjp, by_jvp, by_filter_vjp, by_custom_gradient, by_symbolic_jvp, by_symbolic_vjp]
INSIDE = {
    "jit": lambda g: jax.jit(lambda x: g(x)),
    "cond": lambda g: lambda x: lax.cond(x > 0, lambda: g(x), lambda: x),
    "scan": lambda g: lambda x: lax.scan(lambda c, _: (g(c), None), x, length=1)[0],
    "checkpoint": lambda g: jax.checkpoint(lambda x: checkpoint_name(g(x), "g")),
    "vmap": lambda g: lambda x: jax.vmap(g)(x[None])[0],
}


@pytest.mark.parametrize("make", mostly_slow(RULES, (0, 2, 3)))
def test_each_function_has_its_own_rule_and_one_rule_compiles_once(make, builds):
    assert [gradient(make(lambda s=s: s)) for s in (1.0, 5.0)] == [3, 15]
    builds.clear()
    assert [gradient(make(lambda s=s: s)) for s in (1.0, 5.0)] == [3, 15] and not builds


@pytest.mark.parametrize(
    ("make", "inside"), mostly_slow([(make, name) for make in RULES[:2] for name in INSIDE], (0, 8))
)
def test_a_rule_that_reads_a_loop_variable(make, inside):
    for function, expected in ((lambda g: through(g, 1.0), [3, 3]), (gradient, [3, 15])):
        found = []
        for beta in (1.0, 5.0):
            found.append(function(INSIDE[inside](make(lambda: beta))))  # noqa: B023
        assert found == expected


@pytest.mark.slow
def test_the_rule_of_a_jitted_function_is_not_read_before_it_is_needed():
    scale = [1.0]
    g = jax.jit(by_vjp(lambda: scale[0]))
    assert through(g, 1.0) == 3
    scale[0] = 5.0
    assert gradient(g) == 15


@pytest.mark.parametrize(
    ("make", "outside"),
    mostly_slow([(make, outside) for make in RULES[:5] for outside in (lambda f: f, jax.jit)], (0, 3)),
)
def test_two_solves_in_one_gradient(make, outside):
    def total(ks):
        found = 0.0
        for k, beta in zip(ks, (1.0, 5.0), strict=True):
            found += through(make(lambda beta=beta: beta), k)
        return found

    assert jax.grad(outside(total))([1.0, 1.0]) == [3, 15]


@pytest.mark.slow
def test_a_pullback_keeps_the_rule_of_its_own_call():
    scale, pullbacks = [0.0], []
    for scale[0] in (2.0, 7.0):
        pullbacks.append(jax.vjp(lambda k: through(by_vjp(lambda: scale[0]), k), 1.0)[1])
    assert [pull(1.0)[0] for pull in pullbacks] == [6, 21]


def tower(depth, scale):
    """`exp`, with rules that multiply its derivative of order `depth` by `scale`."""
    g = jax.custom_jvp(lambda x: jnp.exp(x))
    slope = tower(depth - 1, scale) if depth > 1 else lambda x: scale * jnp.exp(x)
    g.defjvp(lambda x, v: (g(*x), slope(*x) * v[0]))
    return g


def derivative(function, order):
    return function if not order else derivative(lambda x: jax.jvp(function, (x,), (1.0,))[1], order - 1)


@pytest.mark.parametrize("depth", [2, slow(4)])
def test_rules_that_differ_only_deep_down(depth):
    close([gradient(tower(depth, scale)) for scale in (1.0, 5.0)], [np.e, np.e], 1e-15)
    found = [derivative(lambda k, s=s: through(tower(depth, s), k), depth)(0.0) for s in (1.0, 5.0, 1.0)]
    assert found == [1, 5, 1]


@pytest.mark.slow
def test_solves_that_turn_out_to_need_two_programs_are_refused():
    both = jax.jit(lambda k: through(tower(3, 1.0), k) + through(tower(3, 5.0), k))
    with pytest.raises(ValueError, match="jax.jit of its own"):
        derivative(both, 3)(0.0)


@pytest.mark.slow
def test_a_finished_call_does_not_stand_in_the_way_of_another_rule():
    jitted = jax.jit(lambda k: through(tower(3, 2.0), k))
    assert jitted(0.0) == jax.grad(lambda k: through(tower(3, 3.0), k))(0.0) == 1
    assert derivative(lambda k: through(tower(3, 4.0), k), 3)(0.0) == 4 and derivative(jitted, 3)(0.0) == 2


@pytest.mark.slow
def test_a_rule_for_forward_mode_only():
    def make(scale):
        g = jax.custom_jvp(lambda x: x)
        g.defjvp(lambda x, v: (x[0], lax.while_loop(lambda c: c < 1, lambda c: scale * c, v[0])))
        return g

    assert [jax.jvp(lambda k, s=s: through(make(s), k), (1.0,), (0.5,))[1] for s in (2.0, 6.0)] == [1, 3]


@pytest.mark.slow
def test_an_array_in_a_rule_that_changes_in_place():
    table = np.ones(2)
    found = []
    for table[0] in (1.0, 4.0):
        found.append(gradient(by_jvp(lambda: jnp.sum(table))))
    assert found == [6, 15]


def test_each_function_has_its_own_batching_rule(builds):
    def mapped(scale):
        g = jax.custom_batching.custom_vmap(lambda x: x)
        g.def_vmap(lambda size, batched, x: (scale * x, True))
        return jax.vmap(lambda k: through(g, k))(np.ones(2))[0]

    assert [mapped(scale) for scale in (1.0, 5.0, 1.0)] == [1, 5, 1] and len(builds) == 2


def cube_root(x):
    def newton(f, z):
        return lax.fori_loop(0, 30, lambda _, z: z - f(z) / (3 * z**2), z)

    return lax.custom_root(lambda z: z**3 - x, jnp.ones_like(x), newton, lambda g, b: b / g(1.0))


@pytest.mark.parametrize(
    "g",
    [
        cube_root,
        jax.nn.relu,
        slow(jnp.sinc),
        slow(jax.checkpoint(jnp.sin)),
        slow(lambda x: jnp.interp(x, WEIGHTS - 0.5, WEIGHTS**2) + jnp.searchsorted(WEIGHTS, x)),
        slow(lambda x: jnp.einsum("i,i,", WEIGHTS, WEIGHTS, x) + jnp.ldexp(*jnp.frexp(x))),
        slow(
            lambda x: (
                jnp.linalg.solve(jnp.diag(WEIGHTS) * x, WEIGHTS)[1] + jnp.nonzero(x < WEIGHTS, size=1)[0][0]
            )
        ),
    ],
)
def test_a_function_with_rules_compiles_once(g, builds):
    found = [(through(g, 1.0), gradient(g)) for _ in range(3)]
    close(found, [jax.value_and_grad(g)(1.0)] * 3, 1e-14)
    assert len(builds) <= 2


@pytest.mark.slow
def test_an_adaptive_solve_with_a_rule():
    def end(k, scale):
        return jm.solve(lambda t, y, k: -by_vjp(lambda: scale)(k * y), (0, 1), 1.0, k, method=TSIT5).y

    # The rule claims `s' = −3 scale (k s + y)`, with `y = exp(−3 k t)` and here `k = 1`.
    close(jax.grad(end)(1.0, 1.0), -3 * np.exp(-3), 1e-6)
    close(jax.grad(end)(1.0, 2.0), -2 * (np.exp(-3) - np.exp(-6)), 1e-6)
