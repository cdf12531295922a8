"""Linear systems, factorised once and solved often. It knows nothing of steps. Internal."""
