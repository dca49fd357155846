"""Henderson's equations as a sparse matrix, factored on the host and called from JAX."""
