"""JAX machinery that knows nothing of ODEs. The only part that reaches into JAX. Internal."""
