"""Each rewriting against the proposition that the paper proves for it."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import (
    generic_problem,
    random_consistent_method,
    random_method,
    seeds,
    stage_values,
)

N = 3


def values(method, h=0.15, reads=None):
    f, y = generic_problem(0, method.length, reads)
    return stage_values(method, f, 0.3, y, h)


def assert_close(a, b):
    np.testing.assert_allclose(a, b, atol=1e-13)


def both_results(method, rewrite):
    """Pairs of an original and its rewriting: for the result, then for the embedded result."""
    return (method, rewrite(method)), (method.embedded(), rewrite(method).embedded())


@given(seeds, st.permutations(range(4)))
def test_permuting_renumbers_the_stage_values(seed, p):
    """II.2.3 and III.1.27."""
    for old, new in both_results(random_method(seed, N, 4, embedded=True), lambda m: m.permute(p)):
        assert_close(values(new), values(old)[[*p, 4]])
    method = random_consistent_method(seed, N, 4)
    assert (analysis.consistency(method.permute(p), N) == analysis.consistency(method, N)[[*p, 4]]).all()


@given(seeds, st.sampled_from([-1.5, 0, 0.01, 0.5, 2]))
def test_scaling_scales_the_step(seed, factor):
    """III.1.24."""
    for old, new in both_results(random_method(seed, N, embedded=True), lambda m: m.scale(factor)):
        assert_close(values(new, 0.1), values(old, 0.1 * factor))
    old = random_consistent_method(seed, N)
    new = old.scale(factor)
    assert_close(analysis.approximation_times(new, N), factor * analysis.approximation_times(old, N))
    assert (analysis.consistency(new, N) == (analysis.consistency(old, N) if factor else np.inf)).all()


@given(seeds, st.sampled_from([(2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3)]))
def test_overwriting_is_the_method_on_the_overwritten_problem(seed, ranks):
    """III.2.4, III.2.5 and III.2.7."""
    (rank, with_rank), (f, y) = ranks, generic_problem(0, 4)
    gap = rank - with_rank

    def merged(both):
        return np.where(np.arange(1, 5)[:, None] == rank, both[..., [with_rank - 1], :3], both[..., 3:])

    def doubled(t, both):
        return np.append(both[gap - 1, 3:], f(t, merged(both)))

    start = np.hstack([np.pad(y[gap:], ((0, gap), (0, 0))), y])
    for old, new in both_results(
        random_method(seed, 4, density=0.4, embedded=True), lambda m: m.overwrite(*ranks)
    ):
        assert_close(values(new), merged(stage_values(old, doubled, 0.3, start, 0.15)))
        assert all(
            set(analysis.structure(new).predecessors(j)) <= set(analysis.structure(old).predecessors(j))
            for j in range(4)
        )
    old = random_consistent_method(seed, 4)
    bound = analysis.consistency(old, 4)
    bound[:, rank - 1] = bound[:, with_rank - 1] - gap
    assert (analysis.consistency(old.overwrite(*ranks), 4) >= bound).all()


@given(seeds, st.integers(0, 5))
def test_a_closed_submethod_computes_the_same_stages(seed, result):
    """II.2.21."""
    method = random_method(seed, N, 5, density=0.2)
    found = analysis.structure(method)
    kept = found.closure({0, *found.predecessors(result)})[::-1]
    assert_close(values(method.submethod(kept, result)), values(method)[[*kept, result]])


def test_submethods_keep_consistency_and_discard_outside_weights():
    """III.1.28 and II.2.43."""
    whole = analysis.consistency(methods.MORK4b(), N)
    assert (analysis.consistency(methods.MORK4b().submethod({0, 1, 2}, 3), N) == whole[:4]).all()
    part = methods.RK4().submethod([2, 1])
    assert_close(part.weights, [[[0, 0.5], [0, 0], [1 / 3, 1 / 3]]])


@given(seeds)
def test_pruning_keeps_both_results(seed):
    """II.2.16."""
    method = random_method(seed, N, 6, density=0.15)
    assert method.prune().stages == len(analysis.structure(method).predecessors(6))
    assert_close(values(method.prune())[-1], values(method)[-1])
    assert methods.Tsit5().prune().stages == 7
    assert jm.Method(methods.Tsit5().nodes, methods.Tsit5().weights).prune().stages == 6


@given(seeds, st.sets(st.integers(1, N)))
def test_ranks_that_f_ignores_can_be_dropped(seed, reads):
    """II.2.58."""
    for old, new in both_results(random_method(seed, N, embedded=True), lambda m: m.restrict(reads)):
        assert_close(values(new, reads=reads)[-1], values(old, reads=reads)[-1])
        assert (
            new.reads == reads
            and {k + 1 for k in np.flatnonzero(new.pattern[:, :-1].any(axis=(1, 2)))} <= reads
        )


def test_restricting_can_make_a_method_explicit():
    damped_verlet = jm.Method.from_nystrom([[0.5]], [0.5, 0], [0.5, 0.5], [0, 1], a_velocity=[[], [0.5, 0.5]])
    assert not analysis.structure(damped_verlet).is_explicit
    assert analysis.structure(damped_verlet.restrict({2})).is_explicit


REWRITINGS = {
    "permute": (lambda m: m.permute(range(m.stages)[::-1]), True),
    "prune": (lambda m: m.prune(), True),
    "restrict": (lambda m: m.restrict({2}), True),
    "scale": (lambda m: m.scale("1/2"), False),
    "overwrite": (lambda m: m.overwrite(3, 1), False),
    "submethod": (lambda m: m.submethod([0, 1]), False),
    "submethod to a stage": (lambda m: m.submethod([0, 1], 2), False),
    "several": (lambda m: m.scale(2).overwrite(2, 1).permute(range(m.stages)[::-1]).prune(), False),
}


@pytest.mark.parametrize("name", REWRITINGS)
def test_infinite_methods_are_rewritten_rank_by_rank(name):
    (rewrite, keeps_labels), method = REWRITINGS[name], methods.MORK4b()
    new = rewrite(method)
    assert isinstance(new, jm.InfiniteMethod) and (new.order, new.name) == (
        (4, "MORK4b") if keeps_labels else (None, None)
    )
    expected = rewrite(method.truncate(4))
    for n in (1, 4):
        jax.tree.map(assert_close, new.truncate(n), expected.truncate(n))
    rebuilt = jm.InfiniteMethod(new.nodes, lambda k: new.rule(k), new.secondary_rule)
    assert_close(values(rebuilt.truncate(4)), values(expected))


@pytest.mark.parametrize("name", REWRITINGS)
def test_labels_survive_only_with_the_result(name):
    (rewrite, keeps_labels), method = REWRITINGS[name], methods.Tsit5().extend(3)
    new = rewrite(method)
    assert (new.order, new.embedded_order, new.name) == ((5, 4, "Tsit5") if keeps_labels else (None,) * 3)
    assert (new.embedded_weights is None) == (name == "submethod to a stage")
    jax.tree.map(assert_close, jax.jit(rewrite)(method), new)


def test_a_scale_factor_can_be_differentiated():
    for method in (methods.Euler(), methods.Euler().truncate(3)):
        assert jax.jit(jax.grad(lambda x, m=method: m.scale(x).truncate(3).weights[2, 1, 0]))(2.0) == 12


def test_a_stage_that_only_a_late_rank_uses_is_not_lost_silently():
    pruned = jm.InfiniteMethod([0, 1], lambda rank: [[0, 0], [1, 0], [1, float(rank > 13)]]).prune()
    assert pruned.truncate(13).stages == 1
    with pytest.raises(ValueError, match="rank 14 does"):
        pruned.truncate(14)


@pytest.mark.parametrize(
    ("rewrite", "message"),
    [
        (lambda m: m.permute([0, 1, 1, 2]), "distinct stages"),
        (lambda m: m.permute([1, 2, 3, 4]), "from 0 to 3"),
        (lambda m: m.permute([0.0, 1, 2, 3]), "distinct stages"),
        (lambda m: m.permute([1, 0]), "all 4 stages"),
        (lambda m: m.scale([1, 2]), "one number"),
        (lambda m: m.scale(np.nan), "finite"),
        (lambda m: m.overwrite(2, 2), "below rank"),
        (lambda m: m.overwrite(3, 1), r"extend\(3\)"),
        (lambda m: m.submethod([]), "at least one stage"),
        (lambda m: m.submethod([0], 5), "from 0 to 4"),
        (lambda m: m.restrict({2}).restrict({1}), "only for an f"),
        (lambda m: jm.Method([0], [[[0], [0]]]).prune(), "uses no stage"),
    ],
)
def test_bad_input(rewrite, message):
    with pytest.raises(ValueError, match=message):
        rewrite(methods.MORK4().truncate(2))
