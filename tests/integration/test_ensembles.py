"""A large batch under `vmap` runs in lanes on a CPU. Each member must get what it would get alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmork as jm
from jaxmork.tracing.batching import chunks
from jaxmork.tracing.batching.last_axis import Value
from jaxmork.tracing.control_flow import if_any, while_any
from tests.support import TSIT5, close, mostly_slow, pendulum, spring

SIZE = 523
"""More than two of the widest chunks, and a multiple of no width."""
RATES = np.random.default_rng(0).permutation(np.geomspace(0.3, 12, SIZE))
OPTIONS = {"method": TSIT5, "rtol": 1e-9, "atol": 1e-9, "throw": False}
TIMES = np.linspace(0, 2, 40)


def swing(omega, x=1.0, **options):
    return jm.solve(spring, (0, 2), jm.Jet(x, 0.0), omega, **OPTIONS | options)


def one_by_one(function, *inputs):
    return jax.jit(lambda *inputs: lax.map(lambda x: function(*x), inputs))(*inputs)


def steps_all_at_once(function, platform):
    """The controller's exponential is computed only in the loop, so its shape is the loop's width."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(RATES).mlir_module()
    return bool(re.search(rf"stablehlo\.exponential .*<{SIZE}x", text))


def test_uneven_members_match_the_closed_form_and_keep_their_own_steps():
    sol = jax.jit(jax.vmap(lambda omega: swing(omega, ts=TIMES)))(RATES)
    close(sol.ys[0], np.cos(np.outer(RATES, TIMES)), 1e-6)
    alone = one_by_one(lambda omega: swing(omega).stats["num_steps"], RATES)
    assert alone.max() > 10 * alone.min()
    np.testing.assert_array_equal(sol.stats["num_steps"], alone)


def test_only_a_cpu_splits_the_batch():
    ends = jax.vmap(lambda omega: swing(omega).y)
    assert steps_all_at_once(ends, "cuda") and not steps_all_at_once(ends, "cpu")


def test_large_products_keep_the_whole_batch():
    matrix = -np.eye(40)

    def end(rate):
        return jm.solve(lambda t, y, _: rate * (matrix @ y), (0, 1), jnp.ones(40), **OPTIONS).y

    assert steps_all_at_once(jax.vmap(end), "cpu")


def test_failures_stay_with_their_members():
    """The first member, which empty lanes stand in for, fails before its first step."""
    starts = np.where(np.arange(SIZE) % 7 == 0, np.nan, RATES / 4)
    sol = jax.jit(jax.vmap(lambda x: jm.solve(lambda t, y, _: y**2, (0, 1), x, **OPTIONS)))(starts)
    fine = starts < 1
    np.testing.assert_array_equal(sol.success, fine)
    close(sol.y[fine], (starts / (1 - starts))[fine], 1e-5)


def test_empty_arrays_in_args_and_in_what_is_saved():
    def saved(rate, nothing):
        options = {"method": jm.methods.MORK4(), "steps": 50, "ts": [1.0], "save": lambda t, y, a: (y, a[1])}
        return jm.solve(lambda t, y, a: a[1].sum() - a[0] * y, (0, 1), 1.0, (rate, nothing), **options).ys

    ends, nothing = jax.vmap(saved)(RATES, np.zeros((SIZE, 0)))
    close(ends[:, 0], np.exp(-RATES), 1e-6)
    assert nothing.shape == (SIZE, 1, 0)


@pytest.mark.slow
def test_a_batching_rule_sees_the_whole_batch():
    rate = jax.custom_batching.custom_vmap(lambda k: k)
    rate.def_vmap(lambda size, batched, k: (k - k.mean(), True))
    ends = jax.vmap(lambda k: jm.solve(lambda t, y, k: rate(k), (0, 1), 0.0, k, **OPTIONS).y)(RATES)
    close(ends, RATES - RATES.mean(), 1e-12)


def rectified(rate, start, nothing):
    def f(t, y, rate):
        return jax.nn.softplus(nothing.sum() + t) - rate * y

    sol = jm.solve(
        f, (0, 1), start, rate, **OPTIONS | {"method": jm.methods.Heun(), "rtol": 1e-4, "atol": 1e-4}
    )
    return sol.y, sol.stats["num_steps"]


IN_LANES = jax.jit(jax.vmap(jax.value_and_grad(rectified, (0, 1), has_aux=True)))
IN_A_LOOP = jax.jit(
    lambda *xs: lax.map(lambda x: jax.value_and_grad(rectified, (0, 1), has_aux=True)(*x), xs)
)


@given(st.integers(0, 2**32), st.sampled_from([0.0, 1.0, 30.0]))
def test_lanes_give_the_values_and_gradients_of_a_loop(seed, spread):
    rates, starts = 1 + spread * np.random.default_rng(seed).random((2, SIZE))
    inputs = rates, starts, np.zeros((SIZE, 0))
    found = IN_LANES(*inputs)
    close(found, IN_A_LOOP(*inputs), 1e-10)
    close(found[1][1], np.exp(-rates), 1e-3)


def test_gradients_match_the_closed_form():
    def total(x, omegas):
        return jax.vmap(lambda omega: swing(omega, x).y[0])(omegas).sum()

    found = jax.jit(jax.grad(total, (0, 1)))(1.0, RATES)
    close(found, (np.cos(2 * RATES).sum(), -2 * np.sin(2 * RATES)), 1e-6)


def test_fixed_steps_run_in_chunks():
    def member(omega):
        return jm.solve(spring, (0, 2), jm.Jet(1.0, 0.0), omega, method=TSIT5, steps=400, ts="steps").ys[0]

    close(jax.jit(jax.vmap(member))(RATES), np.cos(np.outer(RATES, np.linspace(0, 2, 401))), 1e-6)


def bouncing(rate):
    floor = jm.Event(lambda t, y, _: y[0], -1, reset=lambda t, y, _: jm.Jet(y[0], -0.9 * y[1]), max_hits=6)
    sol = jm.solve(lambda t, y, g: -g, (0, 3), jm.Jet(1.0, 0.0), rate, events=floor, ts=TIMES[::8], **OPTIONS)
    return sol.y[0] + sol.ys[1].sum()


def stiff(rate):
    def f(t, y, _):
        return jnp.stack([y[1], 10 * rate * ((1 - y[0] ** 2) * y[1] - y[0])])

    return jm.solve(f, (0, 0.5), jnp.array([2.0, 0.0]), method="stiff", rtol=1e-9, atol=1e-9).y[0]


def noisy(rate):
    key = jax.random.fold_in(jax.random.key(0), (1000 * rate).astype(int))
    return jm.solve(lambda t, y, key: jax.random.normal(key) - rate * y, (0, 1), 1.0, key, **OPTIONS).y


def forced(rate):
    def f(t, y, table):
        return jnp.interp(t, TIMES, table) - y

    return jm.solve(f, (0, 2), 1.0, jnp.sin(rate * TIMES), jumps=TIMES[1:-1], **OPTIONS).y


def end(omega):
    return swing(omega).y[0]


MEMBERS = {
    "resets": bouncing,
    "stiff": stiff,
    "keys": noisy,
    "tables": forced,
    "complex": lambda w: jm.solve(lambda t, y, _: 1j * w * y, (0, 2), 1 + 0j, **OPTIONS).y,
    "dense": lambda w: swing(w, dense=True)(0.7),
    "gradient of saved times": jax.grad(lambda w: swing(w, ts=TIMES).ys[0].sum()),
    "gradient of fixed steps": jax.grad(
        lambda w: jm.solve(pendulum, (0, 2), jm.Jet(1.0, 0.0), w, method=TSIT5, steps=600).y[0]
    ),
    "jacfwd": lambda w: jax.jacfwd(lambda p: swing(*p).y[0])(jnp.stack([w, 1.0])),
    "hessian": lambda w: jax.hessian(lambda p: swing(*p).y[0])(jnp.stack([w, 1.0])),
}


@pytest.mark.parametrize("name", mostly_slow(MEMBERS, quick=[2]))
def test_a_batch_equals_its_members(name):
    close(jax.jit(jax.vmap(MEMBERS[name]))(RATES), one_by_one(MEMBERS[name], RATES), 1e-7)


def test_nested_batches_in_float32():
    omegas, starts = RATES[:79].astype(np.float32), np.linspace(1, 2, 7, dtype=np.float32)

    def member(omega, x):
        return jm.solve(spring, (0, 1), jm.Jet(x, 0 * x), omega, rtol=1e-6, atol=1e-6).y[0]

    found = jax.jit(jax.vmap(jax.vmap(member, (None, 0)), (0, None), 1))(omegas, starts)
    assert found.dtype == np.float32
    close(found, np.outer(starts, np.cos(omegas)), 1e-3)


def test_a_named_axis_spans_the_whole_batch():
    def member(x):
        return jm.solve(lambda t, y, _: lax.pmean(y, "all") - y, (0, 1), x, method=TSIT5, steps=20).y

    found = jax.jit(jax.vmap(member, axis_name="all"))(RATES)
    close(found, RATES.mean() + (RATES - RATES.mean()) / np.e, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["shard_map", "sharded"])
def test_a_batch_on_two_devices(way):
    mesh, omegas = jax.make_mesh((2,), ("members",), axis_types=(AxisType.Auto,)), np.tile(RATES, 2)
    function = jax.vmap(jax.value_and_grad(end))
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=P("members"), out_specs=P("members"))
    placed = jax.device_put(omegas, NamedSharding(mesh, P("members")))
    compiled = jax.jit(function).lower(placed).compile()
    close(compiled(placed), (np.cos(2 * omegas), -2 * np.sin(2 * omegas)), 1e-6)
    assert "all-gather" not in compiled.as_text()


@pytest.mark.slow
def test_an_export_for_any_batch_size_and_two_platforms():
    ends = jax.jit(jax.vmap(end))
    for shape in ((SIZE,), jax.export.symbolic_shape("n")):
        exported = jax.export.export(ends, platforms=["cpu", "cuda"])(jax.ShapeDtypeStruct(shape, float))
        close(exported.call(RATES), np.cos(2 * RATES), 1e-6)


def collatz(x, shared):
    def body(current):
        n, count = current
        odd = if_any(n % 2 == 1, lambda: 3 * n + 1, lambda: n)
        return jnp.where(n > 1, jnp.where(n % 2 == 1, odd, n // 2), n), count + (n > 1) * shared[0, 0]

    return while_any(lambda current: current[0] > 1, body, ((8 * abs(x[0, 0])).astype(int), x))


def written(x, shared):
    row = (3 * x[0, 0]).astype(int)
    return [lax.dynamic_update_slice(jnp.tile(shared, (n, 1)), x[:2], (row, 0)) for n in (1, 9)]


def read(x, shared):
    """Some of the starts are out of bounds."""
    own, common = (3 * x[0, 0]).astype(int), (9 * shared[0, 0]).astype(int)
    starts = (own, 0), (own, common), (common, own), (common, common)
    return [lax.dynamic_slice(source, start, (2, 2)) for start in starts for source in (x, shared)]


OPERATIONS = {
    "products": lambda x, s: (x @ s.T, s.T @ x, x[0] @ x[1], jnp.einsum("ij,ij->j", x, s)),
    "paired products": lambda x, s: jnp.einsum("jik,lji->ilk", jnp.stack([x, s], 2), jnp.stack([s, x, x])),
    "reductions": lambda x, s: (x.sum(), x.max(0), x.min(1), (x > s).any(), (x > -2).all()),
    "long sums": lambda x, s: jnp.tile(x, 9).sum(1),
    "moves": lambda x, s: (x.T.ravel(), x[::-1, ::2], jnp.pad(x, 1), jnp.pad(s, 1, constant_values=x[0, 0])),
    "joins": lambda x, s: (jnp.hstack([x, s]), jnp.split(x, 2, 1), jnp.unstack(jnp.stack([s, x], -1))),
    "broadcasts": lambda x, s: (x[:, :1] * s, x[0, 0] + s, lax.select(s[0, 0] > 0, x, s), x.clip(0, s**2)),
    "writes": written,
    "reads": read,
    "scans": lambda x, s: lax.scan(lambda c, e: (c * e[0] + e[1], (c, e[1])), s[0], (x, s), reverse=True),
    "own branches": lambda x, s: lax.cond(x[0, 0] > 0, lambda: s, lambda: x),
    "own loops": lambda x, s: lax.while_loop(lambda y: abs(y).sum() < 50, lambda y: 2 * y, x),
    "shared loops": collatz,
}  # fmt: skip


@pytest.mark.parametrize("name", OPERATIONS)
def test_lanes_equal_vmap(name, monkeypatch):
    monkeypatch.setattr(chunks, "REFILLS", True)
    rng = np.random.default_rng(0)
    xs, shared = rng.normal(size=(11, 3, 4)), rng.normal(size=(3, 4))
    closed = jax.make_jaxpr(OPERATIONS[name])(xs[0], shared)
    expected = jax.tree.leaves(jax.jit(jax.vmap(OPERATIONS[name], (0, None)))(xs, shared))
    for width in (4, 11):
        run = jax.jit(
            lambda x, s, w=width: chunks.run_batch(closed, [Value(x, True), Value(s, False)], 11, w)
        )
        found = run(xs, shared)
        assert [x.shape for x in found] == [x.shape for x in expected]
        close(found, expected, 1e-13)


def test_a_loop_in_f_sees_only_real_members():
    """It would never end for a stride of zero."""

    def f(t, y, stride):
        return -y * jax.lax.while_loop(lambda z: z < 5, lambda z: z + stride, 0.0) / 5

    strides = np.linspace(0.51, 1.9, 131)
    found = jax.vmap(lambda stride: jm.solve(f, (0, 1), 1.0, stride, method=TSIT5).y)(strides)
    close(found, np.exp(-np.ceil(5 / strides) * strides / 5), 1e-7)


def test_keys_whose_draws_depend_on_the_batch():
    def final(key):
        return jm.solve(lambda t, y, key: jax.random.normal(key), (0, 1), 0.0, key, method=TSIT5).y

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 600)
    close(jax.vmap(final)(keys), jax.vmap(jax.random.normal)(keys), 1e-12)
