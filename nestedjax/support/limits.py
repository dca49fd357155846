"""Limits on what an input may expand to, far above real use."""

MAX_FORMULA_LENGTH = 100_000
MAX_BRACKET_DEPTH = 30
MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
MAX_TERM_ORDER = 20  # variables in one interaction, and so stages in a/b/c/...
MAX_FACTORS_IN_TERM = 8
MAX_RANDOM_TERMS = 100
MAX_SLOPES = 50
MAX_CODED_LEVELS = 2_000  # of a factor with chosen contrasts, which are dense
MAX_CONSTANTS = 100_000  # values in one setting of a transform
MAX_DEGREE = 100  # of a polynomial or a spline basis
MAX_SCENARIOS = 10_000  # in a study's grid
MAX_UNPACKED_BYTES = 4 * 10**9
