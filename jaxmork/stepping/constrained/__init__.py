"""Implicit and constrained equations: consistent states, and the steps between them."""
