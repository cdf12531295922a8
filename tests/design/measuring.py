"""Orders measured by solving, which owes nothing to the trees that the designs are built on."""

from math import perm

import jax.numpy as jnp
import numpy as np

import jaxmork as jm


def derivative(k, t):
    """Of the exact solution, 1 / (1 + t)."""
    return (-1) ** k * perm(k) / (1 + t) ** (k + 1)


def measured_order(method, n, reads, steps):
    """The slope of the error between two step counts, on a nonlinear problem that reads these ranks."""

    def f(t, y, args):
        pull = sum(jnp.sin(y[n - rank]) - jnp.sin(derivative(n - rank, t)) for rank in reads)
        return derivative(n, t) + pull

    y0 = jm.Jet(*(derivative(k, 0.0) for k in range(n)))
    exact = np.array([derivative(k, 2.0) for k in range(n)])
    ends = [np.array(list(jm.solve(f, (0.0, 2.0), y0, method=method, steps=count).y)) for count in steps]
    coarse, fine = (np.abs(end - exact).max() for end in ends)
    return np.log(coarse / fine) / np.log(steps[1] / steps[0])
