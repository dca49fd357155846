"""Covariance structures: reduce the data once, then give log det H and Q at any ratios."""
