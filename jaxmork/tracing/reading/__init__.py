"""Read a jaxpr: what it computes, what depends on what, and where it is not smooth."""
