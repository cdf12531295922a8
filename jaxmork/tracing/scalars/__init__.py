"""Long scalar code: its graph, the graph of its Jacobian, and both as a few array operations."""
