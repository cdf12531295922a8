"""Implicit stages: their iterations, and the steppers that use them."""
