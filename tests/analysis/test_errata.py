"""The errata of the paper's main text and Appendix A: what is printed fails, and the correction holds."""

import mpmath as mp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import precise_matrix, random_method
from tests.support import PAPER, method


def test_the_result_rows_of_the_first_example_of_ii_2():
    shuffled = [[0, 0, 1 / 2, 0], [1, 0, 0, 0], [0, 0, 0, 1 / 2], [0, 0, 0, 0]]
    rk4 = [[1 / 2], [0, 1 / 2], [0, 0, 1]]
    for a, printed, true in [(shuffled, [1, 2, 1, 2], [2, 1, 2, 1]), (rk4, [2, 1, 1, 3], [1, 2, 2, 1])]:
        wrong, right = (
            analysis.order(jm.Method.from_butcher(a, np.array(b) / 6), 1) for b in (printed, true)
        )
        assert wrong < 4 == right


def test_iii_2_33_needs_the_last_factor_cut_to_the_stages():
    short = random_method(0, 2)
    first, second = np.asarray(short.weights)
    with pytest.raises(ValueError, match="mismatch"):
        second @ first
    np.testing.assert_allclose(short.extend(3).weights[2], 6 * (second / 2) @ first[:-1], atol=1e-15)


@pytest.mark.parametrize("name", ["ImplicitMidpoint", "CrankNicolson"])
def test_iv_1_overstates_the_consistency_above_rank_one(name):
    assert analysis.consistency(method(name), 3)[-1].tolist() == [2, 1, 1]


def test_iv_1_drops_the_last_node_of_rk4():
    with pytest.raises(ValueError, match="With 3 nodes"):
        jm.Method([0, 1 / 2, 1 / 2], methods.RK4().weights)
    assert analysis.order(jm.Method([0, 1 / 2, 1 / 2, 1], methods.RK4().weights), 1) == 4


def test_the_third_stage_of_mork4_is_not_of_polynomial_type():
    assert not analysis.has_polynomial_weights(methods.MORK4(), 8, 2)


def test_iv_2_10_allows_growth_at_a_jordan_block():
    trapezoidal, z = methods.CrankNicolson(), [1j, 1j]
    powers = [np.linalg.matrix_power(analysis.stability_matrix(trapezoidal, z), k) for k in (1000, 2000)]
    assert analysis.a_stability(trapezoidal, 2)
    assert np.linalg.norm(powers[1]) / np.linalg.norm(powers[0]) == pytest.approx(2, rel=1e-3)


def test_iv_2_24_would_exclude_implicit_euler():
    twin = methods.ImplicitEuler().truncate(1)
    limit = analysis.stability_matrix(twin, [1e6, 1e6])
    assert np.abs(limit).max() > 0.9 and np.abs(limit @ limit).max() < 1e-5 and analysis.l_stability(twin, 2)


def test_picards_iteration_must_restart_from_the_constant_part():
    printed = 1.0
    for _ in range(100):
        printed += 0.1 * -printed
    step = jm.step(
        lambda t, y, _: -y, 0.0, 1.0, 0.1, method=methods.ImplicitEuler(), stage_solver=jm.Picard()
    )
    assert printed < 1e-4 and step.y == pytest.approx(1 / 1.1, rel=1e-14)


def test_priorities_are_longest_paths_where_dijkstra_settles_too_early():
    # Stage 0 feeds the result's stage 3 directly, and also through stages 1 and 2.
    a = [[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 1, 0]]
    found = analysis.structure(jm.Method.from_butcher(a, [0, 0, 0, 1])).priorities()
    assert found[(0,)] - found[(3,)] == 3


def test_after_thirty_steps_of_a_tenth_most_methods_lose_to_their_twins():
    z = 0.1 * (0.5 - 1j)

    def error(given):
        with mp.workdps(60):
            start = mp.matrix([(-mp.mpc(z)) ** k for k in range(5, -1, -1)])
            return float(abs((precise_matrix(given, [z] * 6) ** 30 * start)[5] - mp.exp(-30 * mp.mpc(z))))

    ratios = {name: error(method(name)) / error(method(name).truncate(1)) for name in PAPER}
    assert [name for name, ratio in ratios.items() if ratio < 1] == ["Euler", "ImplicitEuler"]
    assert 1.4 < ratios["CNb"] < ratios["MORK4"] < 81
