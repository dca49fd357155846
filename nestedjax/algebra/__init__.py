"""Sparse positive definite matrices on the host, on SciPy's SuperLU and LAPACK. No JAX."""
