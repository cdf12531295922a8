import pytest

import jaxmork as jm
from jaxmork import analysis, methods


def test_a_report_holds_and_prints_the_findings():
    found = analysis.report(methods.MORK4b(), 2)
    assert (found.order, found.embedded_order, found.is_symplectic) == (4, None, False)
    assert found.consistency[-1].tolist() == [4, 3] and found.structure.is_explicit and not found.a_stability
    assert found.limits == pytest.approx({(1, 1): 1.4250, (1, 0): 2.7853, (1j, -1j): 0}, abs=1e-4)
    lines = [" ".join(line.split()) for line in str(found).splitlines()]
    assert lines[0] == "MORK4b with n=2, reads={1, 2}"
    assert {
        "stages 4, explicit",
        "blocks {0} {1} {2} {3}",
        "limit along (1, 1) 1.425",
        "rank 2 inf 1 2 3 3",
    } < {*lines}


def test_declared_reads_are_mentioned_but_not_assumed():
    found = analysis.report(methods.RKN6_4())
    assert (found.order, found.restricted_order) == (1, 6) and "6 with the declared reads" in str(found)
    found = analysis.report(methods.RKN6_4(), reads={2})
    assert (found.order, found.embedded_order, list(found.limits)) == (6, 4, [(1j, -1j)])
    assert "too high" not in str(found)


def test_a_wrong_label_is_pointed_out():
    assert "order=2 is too high" in str(analysis.report(jm.Method.from_butcher([], [1], order=2)))


def test_reports_without_an_error_norm():
    assert analysis.report(methods.RK4().scale(2)).error_norm is None
    assert analysis.report(methods.DOP853(), 6).error_norm is None


def test_an_infinite_method_needs_a_length():
    with pytest.raises(TypeError, match="report\\(method, n\\)"):
        analysis.report(methods.MORK4())
