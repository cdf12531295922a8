"""One step: stages, blocks, stage solvers, the error estimate and the interpolant. Internal."""
