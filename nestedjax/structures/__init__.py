"""Covariance structures: reduce the data once, then give log det H and Q at any ratios."""

from nestedjax.structures.lapack import keep_batches_on_one_thread

keep_batches_on_one_thread()
