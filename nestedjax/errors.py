"""The error and the warning that the package raises."""


class InputError(ValueError):
    """Data, a formula or an option that cannot be used. The message names the cause and the cure."""


class NestedjaxWarning(UserWarning):
    """A result stands, but something was assumed, dropped or left unfinished on the way to it."""
