import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse as jsparse
from scipy import sparse

from jaxmork.problem.sparsity import colour
from jaxmork.tracing.reading.dependence import dependence
from jaxmork.tracing.reading.incidence import Value

N = 12
RNG = np.random.default_rng(0)
INDEX = RNG.integers(N, size=(2, 20))
MATRIX = RNG.normal(size=(N, N)) * (RNG.uniform(size=(N, N)) < 0.2)
STENCIL = np.array([[0.0, 1, 0], [1, -4, 2], [0, 0, 0]])


def grid(y):
    return y.reshape(3, 4)


def halved(x):
    return lax.while_loop(lambda x: x.max() > 0.1, lambda x: jnp.sin(x) / 2, x)


def pairs(y):
    return y.reshape(-1, 2)


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvp(lambda x, v: (rounded(*x), jnp.roll(v[0], 1)))


@jax.custom_jvp
def flipped(x):
    return x[::-1]


flipped.defjvp(lambda x, v: (flipped(*x), flipped(*v)))


def halved_by_a_solve(y):
    return lax.custom_linear_solve(
        lambda x: (2 + y - lax.stop_gradient(y)) * x, jnp.ones(N), lambda _, b: b / 2
    )


EXACT = {
    "a rule that reads more than its function": lambda y, k: rounded(y),
    "a rule that calls its function": lambda y, k: flipped(y),
    "a solve that does not read its matrix": lambda y, k: halved_by_a_solve(y),
    "pad": lambda y, k: k * jnp.diff(jnp.pad(y, 1), 2) + jnp.tanh(y),
    "edge and reflection": lambda y, k: jnp.pad(y, 2, "reflect")[:N] * jnp.pad(y, 1, "edge")[2:],
    "roll": lambda y, k: jnp.roll(grid(y), 1, 0) + jnp.roll(grid(y), -1, 1).T.T[::-1],
    "interleaved": lambda y, k: jnp.stack([y[::2] * y[1::2], jnp.exp(y[::2])], axis=1),
    "updates": lambda y, k: (
        y.at[1:-1].set(y[2:] ** 2).at[0].set(k).at[3:5].multiply(2.0, unique_indices=True)
    ),
    "edges of a graph": lambda y, k: jax.ops.segment_sum(y[INDEX[0]] ** 2, INDEX[1], N),
    "computed indices": lambda y, k: (
        y[(3 * jnp.arange(N) + 1) % N] + y.at[INDEX[0, :N] + 5].get(mode="fill", fill_value=0)
    ),
    "known mask": lambda y, k: jnp.where(jnp.arange(N) < 4, y, y[::-1]) + (np.arange(N) == 7) * y.sum(),
    "matrix": lambda y, k: MATRIX @ y + jnp.sin(y) @ (k * MATRIX[::-1] - jnp.eye(N)),
    "batched product": lambda y, k: jnp.einsum(
        "ij,bj,bk->bik", MATRIX[:2, :4] + np.eye(2, 4), grid(y), grid(y)[:, :2]
    ),
    "BCOO": lambda y, k: jsparse.BCOO((k * MATRIX[MATRIX != 0], np.argwhere(MATRIX)), shape=(N, N)) @ y,
    "BCSR": lambda y, k, a=jsparse.BCSR.fromdense(MATRIX[:, :6]): a @ pairs(y),  # noqa: B008
    "convolution": lambda y, k: jnp.convolve(y, k * jnp.array([1.0, 0, 0, -2, 1]), "same"),
    "convolution in 2-D": lambda y, k: jax.scipy.signal.convolve2d(grid(y), STENCIL, "same"),
    "window": lambda y, k: lax.reduce_window(y, 0.0, lax.add, (3,), (2,), "SAME"),
    "along an axis": lambda y, k: grid(y).sum(0)[None] + jnp.fft.fft(grid(y), axis=0).real,
    "complex": lambda y, k: abs(lax.complex(y[:6], y[6:]) ** 2),
    "custom derivative": lambda y, k: jax.checkpoint(jax.nn.softplus)(y) + jnp.floor(y[::-1]),
    "table": lambda y, k: jnp.interp(y, np.arange(4.0), np.array([0.0, 1, 4, 9])),
    "map": lambda y, k: lax.map(lambda row: row[::-1] * y[0], grid(y)),
    "loops": lambda y, k: halved(y) + lax.fori_loop(0, 2, lambda _, x: x + jnp.roll(x, 1), y),
    "small solves": lambda y, k: jax.vmap(lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(2), x))(
        pairs(y)
    ),
}
"""Their pattern is found without one entry too many."""

COVERED = {
    "branches": lambda y, k: (
        lax.cond(k > 1, lambda: y, lambda: y[::-1]) + jnp.where(k > 1, 0, jnp.roll(y, 1))
    ),
    "unknown zeros": lambda y, k: jnp.maximum(k - 1, 0) * y + (k - 1.5) * y[::-1] + y * (k * np.ones(N) - k),
    "unknown index": lambda y, k: jnp.roll(y, (2 * k).astype(int)) + y.at[k.astype(int)].add(y[5]),
    "sort": lambda y, k: jnp.sort(grid(y)) + jnp.cumsum(grid(y), axis=0),
    "recurrence": lambda y, k: lax.scan(lambda c, x: (c * x, c), k, y)[1],
    "long loop": lambda y, k: lax.fori_loop(0, 20, lambda _, x: x + jnp.roll(x, 1), y),
    "random mask": lambda y, k: y[::-1] * jax.random.bernoulli(jax.random.key(0), 0.5, (N,)),
    "no rule": lambda y, k: lax.top_k(y, 3)[0],
}


def found_and_true(f):
    def flat(y, k):
        return f(y, k).ravel()

    closed = jax.make_jaxpr(flat)(np.ones(N), 1.0)
    inputs = [
        *map(Value.constant, closed.consts),
        Value((N,), sparse.eye_array(N, dtype=bool).tocsr()),
        Value(()),
    ]
    ys, ks = np.random.default_rng(1).uniform(0.5, 2, (6, N)), np.linspace(0.2, 3, 6)
    true = jax.jit(lambda *points: lax.map(lambda point: jax.jacfwd(flat)(*point), points))(ys, ks)
    return dependence(closed.jaxpr, inputs, N).toarray(), (np.asarray(true) != 0).any(axis=0)


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_that_of_the_jacobian(name):
    np.testing.assert_array_equal(*found_and_true(EXACT[name]))


@pytest.mark.parametrize("name", COVERED)
def test_what_is_unknown_counts_as_dense(name):
    found, true = found_and_true(COVERED[name])
    assert true.any() and not (true & ~found).any()


def test_a_large_dense_dependence_is_given_up_before_it_is_built():
    n = 10**5
    closed = jax.make_jaxpr(lambda y: y - y.mean())(np.ones(n))
    assert dependence(closed.jaxpr, [Value((n,), sparse.eye_array(n, dtype=bool).tocsr())], n) is None


def test_colours_and_dense_rows_recover_every_entry():
    n, rng = 60, np.random.default_rng(0)
    matrix = np.triu(np.tril(rng.normal(size=(n, n)), 1), -1)
    matrix[[7, 30]], matrix[:, 20] = rng.normal(size=(2, n)), rng.normal(size=n)
    pattern = sparse.csr_array(matrix != 0)
    colours, dense_rows, sources = colour(pattern, np.isin(np.arange(n), [7, 30]))
    products = np.concatenate([np.eye(colours.max() + 1)[:, colours] @ matrix.T, matrix[dense_rows]])
    np.testing.assert_array_equal(products.ravel()[sources], matrix[pattern.nonzero()])
    assert len(products) <= 6
