"""The traced equation and its structure. Internal."""
