"""Linear models with nested errors, on JAX."""
