"""A method's name to a bound pytree: the catalogue, and the compiled programs that all callers share."""
