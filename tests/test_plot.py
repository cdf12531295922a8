"""Each picture is read back from its axis and compared with a closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Arc, FancyArrowPatch, FancyBboxPatch

import jaxmork as jm
from jaxmork import methods, plot


@pytest.fixture
def ax():
    axis = Figure().subplots()
    yield axis
    axis.figure.draw_without_rendering()


def labelled(ax):
    return {label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}


def patches(ax, kind):
    return [patch for patch in ax.patches if isinstance(patch, kind)]


def test_solution_names_every_derivative_of_a_mixed_state(ax):
    def f(t, y, args):
        return {"x": -y["x"][0], "wave": 1j * y["wave"]}

    y0 = {"x": jm.Jet(np.array([1.0, 2.0]), np.zeros(2)), "wave": 1 + 0j}
    sol = jm.solve(f, (0.0, 2.0), y0, method=methods.RK4(), steps=50, ts="steps")
    assert plot.solution(sol, ax=ax) is ax
    t = np.linspace(0, 2, 51)
    assert list(labelled(ax)) == ["wave", "x", "x′"]
    expected = [np.cos(t), np.sin(t), np.cos(t), 2 * np.cos(t), -np.sin(t), -2 * np.sin(t)]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected, atol=1e-6)
    assert len({line.get_color() for line in ax.lines}) == 3


def test_solution_needs_saved_times():
    sol = jm.solve(lambda t, y, args: -y, (0.0, 1.0), 1.0, method=methods.Euler(), steps=2)
    with pytest.raises(ValueError, match="Solve with ts"):
        plot.solution(sol)


def test_step_error_draws_the_largest_modulus_of_each_rank(ax):
    h = np.array([0.1, 0.2, 0.4])
    errors = jm.Jet(np.outer(h**3, [1, -2j]), np.outer([0, 1, np.inf], [1, 1]))
    assert plot.step_error(h, errors, ax=ax) is ax
    np.testing.assert_allclose(labelled(ax)["y, rank 2"].get_xydata(), np.c_[h, 2 * h**3])
    np.testing.assert_array_equal(labelled(ax)["y′, rank 1"].get_ydata(), [np.nan, 1, np.nan])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_work_precision_keeps_precision_to_the_right_as_curves_are_added(ax):
    for label in "ab":
        assert plot.work_precision([1e-3, 1e-6], [10, 40], label=label, ax=ax) is ax
        assert ax.xaxis_inverted()
    np.testing.assert_array_equal(labelled(ax)["b"].get_xydata(), [[1e-3, 10], [1e-6, 40]])


@pytest.mark.parametrize("z", [[1], [1, 1], lambda w: [w, w.conj(), 1.0]])
def test_the_region_of_classical_euler_is_a_disc(ax, z):
    assert plot.stability_region(methods.Euler().truncate(1), z, points=60, ax=ax) is ax
    for collection in ax.collections:
        x, y = collection.get_paths()[0].vertices.T
        np.testing.assert_allclose(np.hypot(x - 1, y), 1, atol=0.01)
    assert len(ax.collections) == 2


def test_a_region_without_a_boundary_in_view_is_filled(ax):
    plot.stability_region(methods.ImplicitEuler(), real=(1, 2), imag=(0, 1), points=5, ax=ax)
    (filled,) = ax.collections
    assert filled.get_paths()[0].contains_point((1.5, 0.5))


def test_half_line_marks_the_limit(ax):
    assert plot.half_line(methods.Euler(), [2], ax=ax) is ax
    h, radius = labelled(ax)["Euler"].get_data()
    np.testing.assert_allclose(radius, abs(1 - 2 * h), atol=1e-14)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 1]])


def test_half_line_without_a_limit_has_no_mark(ax):
    plot.half_line(methods.ImplicitEuler(), [1], ax=ax)
    h, radius = labelled(ax)["ImplicitEuler"].get_data()
    np.testing.assert_allclose(radius, 1 / (1 + h))
    assert all(line.get_marker() == "None" for line in ax.lines)


def test_digraph_puts_blocks_in_an_order_of_computation(ax):
    a = [[0, 1, 0, 1], [0, 0, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0]]
    assert plot.digraph(jm.Method.from_butcher(a, [0, 0, 1, 0]), ax=ax) is ax
    texts = sorted(ax.texts, key=lambda text: text.get_position())
    assert [text.get_text() for text in texts] == ["1", "0", "3", "2", "result"]
    implicit = [box.get_facecolor() == to_rgba("moccasin") for box in patches(ax, FancyBboxPatch)]
    assert implicit == [False, True, True]
    assert (len(patches(ax, FancyArrowPatch)), len(patches(ax, Arc))) == (5, 1)


def test_history_shows_exact_zeros_and_negative_objectives(ax):
    records = {"residual": np.array([1e-3, 0.0]), "objective": np.array([-1.0, -2.0])}
    result = jm.design.Result(methods.RK4(), True, "", 0.0, -2.0, records)
    assert plot.history(result, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1e-3, 1e-16])
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), [-1, -2])
    np.testing.assert_array_equal(ax.figure.axes[1].lines[1].get_ydata(), [np.nan, -2])


def test_history_of_a_converged_search_does_not_magnify_rounding(ax):
    records = {"residual": np.array([2e-16, 9e-16]), "objective": np.array([1 / 6, 1 / 6 + 1e-15])}
    plot.history(jm.design.Result(methods.RK4(), True, "", 2e-16, 1 / 6, records), ax=ax)
    assert ax.get_ylim()[1] >= 1 and np.ptp(ax.figure.axes[1].get_ylim()) > 0.01


@pytest.mark.parametrize("method", [methods.DOP853(), methods.MORK4b().scale(20.0)])
def test_the_window_fits_the_region(ax, method):
    plot.stability_region(method, points=40, ax=ax)
    limit = jm.analysis.stability_limit(method, [1])
    assert limit < ax.get_xlim()[1] < 2 * limit
    plot.stability_region(methods.Euler().scale(100.0), points=5, ax=ax)
    assert limit < ax.get_xlim()[1]


def test_half_line_of_an_undamped_oscillator_is_not_flat(ax):
    plot.half_line(methods.RKN8_6(), [1j, -1j], ax=ax)
    heights = ax.transData.transform(labelled(ax)["RKN8_6"].get_xydata())[:, 1]
    assert np.ptp(heights[:260]) > 0.25 * ax.bbox.height


def test_without_an_axis_each_call_makes_a_figure():
    plt.switch_backend("agg")
    first, second = plot.digraph(methods.Euler()), plot.digraph(methods.Euler())
    assert first.figure is not second.figure
    plt.close("all")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.step_error([0.1, 0.2], jm.Jet(np.ones(3))), "leading axis of length 2"),
        (lambda: plot.step_error(0.1, 1.0), "1-D"),
        (lambda: plot.work_precision([1, 2], [1]), "one number per run"),
        (lambda: plot.stability_region(methods.RK4(), 2), "one number for each rank"),
        (lambda: plot.stability_region(methods.RK4(), lambda w: w), "must return a list"),
        (lambda: plot.stability_region(methods.RK4(), real=(1, -1)), "rising ranges"),
        (lambda: plot.half_line(methods.RK4(), [1], stop=0), "stop must be positive"),
        (lambda: plot.digraph(methods.RK4), "Call it"),
        (lambda: plot.digraph(methods.RK4(), ax=Figure().subplots(2)), "one Matplotlib axis"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(draw, message):
    before = plt.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
    assert plt.get_fignums() == before


def test_the_window_of_a_boundary_that_runs_to_infinity_stays_near_the_origin(ax):
    plot.stability_region(methods.ImplicitMidpoint().truncate(1), lambda w: [w + 1], points=5, ax=ax)
    assert 1 < ax.get_ylim()[1] < 10
