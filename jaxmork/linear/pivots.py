"""Pivots chosen from the pattern, for a matrix with zeros on its diagonal. Importing this imports SciPy."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching


def static_pivots(pattern: csr_array) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The unknown that each row eliminates, and the unknowns whose pivot is still zero.

    Rows without a diagonal trade places among themselves. Those that are left are constraints, and any one
    of their entries may vanish. Their pivots fill in once their neighbours are eliminated.
    """
    pivots, late = np.arange(pattern.shape[0]), np.zeros(pattern.shape[0], bool)
    if len(lacking := np.flatnonzero(pattern.diagonal() == 0)):
        found = maximum_bipartite_matching(pattern[lacking][:, lacking], "column")
        spare = np.setdiff1d(np.arange(len(lacking)), found)
        found[found < 0] = spare
        pivots[lacking], late[lacking[spare]] = lacking[found], True
    return pivots, late
