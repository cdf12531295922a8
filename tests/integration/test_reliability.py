"""A part of the sweep over hard problems with known answers."""

from functools import partial

import jax
import numpy as np
import pytest

from examples.benchmarks import reliability
from examples.benchmarks.families import FAMILIES

QUICK = {
    ("Jumps, walls and kinks, order 2", np.float64),
    ("Stiffness that jumps", np.float64),
}


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param(
            family,
            dtype,
            id=f"{family.name}, {dtype.__name__}",
            marks=() if (family.name, dtype) in QUICK else pytest.mark.slow,
        )
        for family in FAMILIES
        for dtype in (np.float64, np.float32)
    ],
)
def test_no_success_is_wrong(family, dtype):
    kinds = {"value": reliability.value, "gradient": partial(reliability.gradient, mode=jax.jacfwd)}
    for kind, run in kinds.items():
        solve, cases = (
            jax.jit(partial(run, reliability.ours, family)),
            list(reliability.cases(family, dtype, 12, seed=1)),
        )
        sizes = [
            reliability.excess(family, kind, case, found)
            for case in cases
            for found, success in [solve(case)]
            if success
        ]
        # An undeclared jump to a rate beyond the spacing of the times fails loudly, most often in float32.
        assert len(sizes) >= (8 if dtype == np.float64 else 6) and max(sizes) < reliability.LIMIT
