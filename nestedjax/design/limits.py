"""Limits on what an input may expand to, far above real use."""

import os

from nestedjax.errors import InputError

MAX_FORMULA_LENGTH = 100_000
MAX_BRACKET_DEPTH = 30
MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
MAX_TERM_ORDER = 20  # variables in one interaction, and so stages in a/b/c/...
MAX_FACTORS_IN_TERM = 8
MAX_RANDOM_TERMS = 100
MAX_SLOPES = 50
MAX_DEGREE = 100  # of a polynomial or a spline basis
MAX_UNPACKED_BYTES = 4 * 10**9


def require_memory(n_numbers: int, what: str, cure: str) -> None:
    """Refuse an array of float64 that the machine cannot hold, before it is allocated."""
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        available = 64 * 10**9
    if 8 * n_numbers > available:
        raise InputError(
            f"{what} would need {8 * n_numbers // 10**9:,} GB of memory, and this machine has about "
            f"{available // 10**9:,} GB. {cure}"
        )
