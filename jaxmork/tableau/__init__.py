"""What a method is: weights, structure, rewritings and files. Internal; import from `jaxmork`."""
