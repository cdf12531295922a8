"""The derivatives of the loop, and the control of their errors."""
