"""Derivatives that JAX does not offer: through open-ended loops, and past infinite slopes."""
