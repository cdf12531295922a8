"""Tell whether a call can reuse a program that is already compiled."""
