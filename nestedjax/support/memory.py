"""Memory: refusing a model that cannot fit before it is allocated, and passes that stay in the cache."""

import os
from pathlib import Path

from nestedjax.errors import InputError

_ASSUMED = 16 * 2**30  # Where the system does not tell.
_FEWER_LEVELS = "Fit a subset of the levels, or drop a term."
MOST_DENSE = 1e8  # Past this many entries, dense algebra takes many minutes.
_BLOCK_FLOATS, _BLOCK_ROWS = 2**16, 2**13


def available_bytes() -> int:
    """Return the machine's memory, or its container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(floats: float, what: str, cure: str = _FEWER_LEVELS) -> None:
    """Refuse work that needs more float64 numbers than memory holds. `what` is a plural subject."""
    needed = 8 * float(floats)
    if needed > 2**28 and needed > (available := available_bytes()):
        raise InputError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{available / 2**30:,.1f} GiB. {cure}"
        )


def require_dense(floats: float, what: str, slack: float = 1) -> None:
    """Refuse a method that would write out a matrix which a large model holds in a sparse form.

    The limit on its entries is `slack` times the usual one.
    """
    if floats > slack * MOST_DENSE:
        raise InputError(
            f"This method needs {what} as a dense matrix, of {8 * floats / 2**30:,.1f} GiB. At this size, "
            "estimate by 'reml' or 'ml'; use 'satterthwaite', 'kenward-roger' or 'wald' for coefficients, "
            "and type III tests; and use 'mls', 'wald', 'profile' or 'likelihood-ratio' for variances."
        )


def row_blocks(rows: int, width: int = 1) -> list[slice]:
    """Split the rows of a matrix into blocks whose temporaries stay in the processor's cache."""
    step = max(_BLOCK_FLOATS // max(width, 1), _BLOCK_ROWS)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
