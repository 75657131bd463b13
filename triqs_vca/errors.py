"""The package's one warning class."""


class VCAWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""
