"""`Jet`, and the mapping between a user's tree and ranks. Internal; import from `jaxmork`."""
