"""`Fit` and `Fits`: the estimates from data, and all that follows from them."""
