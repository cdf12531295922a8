"""From the arguments of `solve` to an `Integrator`, and from its outputs to a `Solution`."""
