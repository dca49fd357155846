"""Probability distributions that broadcast and work under `jit`, `vmap` and `grad`.

Degrees of freedom need not be integers. Tails keep their relative accuracy. An argument outside
its domain gives NaN.
"""

from nestedjax.distributions.chi2_sum import chi2_sum_cdf, chi2_sum_sf
from nestedjax.distributions.fisher import chi2_cdf, chi2_quantile, chi2_sf, f_cdf, f_quantile, f_sf
from nestedjax.distributions.student import t_cdf, t_quantile, t_sf

__all__ = [
    "chi2_cdf",
    "chi2_quantile",
    "chi2_sf",
    "chi2_sum_cdf",
    "chi2_sum_sf",
    "f_cdf",
    "f_quantile",
    "f_sf",
    "t_cdf",
    "t_quantile",
    "t_sf",
]
