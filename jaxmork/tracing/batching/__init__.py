"""Run the loops of a `vmap` in the way that suits the platform."""
