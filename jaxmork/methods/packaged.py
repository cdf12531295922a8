"""Methods that ship as method files inside the package."""

from functools import cache
from importlib.resources import files

import jax
import numpy as np

from ..tableau.arrays import as_leaf
from ..tableau.files_format import decode
from ..tableau.method import Method


def packaged(path: str) -> Method:
    """The method in a file below `jaxmork/methods/`, which is read only once."""
    return jax.tree.map(lambda array: as_leaf(array.copy()), _read(path))


@cache
def _read(path: str) -> Method:
    # NumPy leaves, because x64 may be switched between one call and the next.
    return jax.tree.map(np.asarray, decode(files(__package__).joinpath(path).read_bytes()))
