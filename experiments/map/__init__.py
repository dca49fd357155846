"""Which estimator has the least MSE, and which interval keeps its coverage, in the one-way model."""
