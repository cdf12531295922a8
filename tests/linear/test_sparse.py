import jax
import numpy as np
import pytest
from scipy import sparse as sp

from jaxmork.linear import fronts, sparse
from tests.support import close


def chain(n, periodic=False):
    offsets = [-1, 0, 1, *([1 - n, n - 1] if periodic else [])]
    return sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n))


def bordered(n):
    return sp.block_array([[chain(n), np.ones((n, 2))], [np.ones((2, n)), None]])


def shuffled(pattern):
    order = np.random.default_rng(0).permutation(pattern.shape[0])
    return pattern.tocsr()[order][:, order]


def planned(pattern):
    rows, columns = sp.csr_array(pattern + sp.eye_array(pattern.shape[0])).nonzero()
    return fronts.plan(rows, columns, pattern.shape[0]), rows, columns


def test_a_system_of_every_kind_of_part_is_solved_and_transposed():
    parts = [
        sp.kronsum(chain(9, True), chain(11)),
        bordered(70),
        sp.eye_array(30, k=1),
        np.ones((14, 14)),
        np.eye(5),
    ]
    plan, rows, columns = planned(shuffled(sp.block_diag(parts)))
    assert {level.in_lanes for level in plan.levels} == {True, False}
    rng, n = np.random.default_rng(0), rows.max() + 1
    values = rng.normal(size=len(rows)) + 1j * rng.normal(size=len(rows)) + 5 * (rows == columns)
    matrix, b = sp.coo_array((values, (rows, columns))), rng.normal(size=n) + 1j

    @jax.jit
    def both(values, b):
        factors = sparse.factorise(plan, values)
        x, transposed = jax.vjp(lambda b: sparse.solve(plan, factors, b), b)
        return x, transposed(b)[0]

    x, z = map(np.asarray, both(values, b))
    close((matrix @ x, matrix.T @ z), (b, b), 1e-11)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (chain, 12),
        (lambda n: shuffled(chain(n, periodic=True)), 12),
        (bordered, 20),
        (lambda n: sp.kron(np.ones((2, 2)), chain(n // 2)), 20),
        (lambda n: sp.kron(sp.eye_array(n // 5), np.ones((5, 5))), 6),
        (lambda n: sp.kronsum(*[chain(int(n**0.5), periodic=True)] * 2), 160),
    ],
    ids=["band", "shuffled ring", "bordered", "fields apart", "blocks", "torus"],
)
def test_the_factors_hold_few_numbers_for_each_unknown(make, most):
    plan = planned(make(5000))[0]
    assert sum(level.entries for level in plan.levels) < most * 5000 and len(plan.levels) < 15


def test_a_matrix_that_fills_in_is_left_to_the_dense_solver():
    assert planned(sp.random_array((200, 200), density=0.1, random_state=0))[0] is None


def test_a_factorisation_that_is_too_large_names_the_remedy(monkeypatch):
    monkeypatch.setattr(fronts, "MOST_ENTRIES", 1000)
    with pytest.raises(ValueError, match="linear_solver"):
        planned(chain(1000))
