"""Where each step ends, and whether it is accepted."""
