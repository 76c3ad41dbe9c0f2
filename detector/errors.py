"""What the detector raises for input that it cannot use."""


class DataError(ValueError):
    """Rows or settings that cannot be used. The message names the cause."""


class ModelFormatError(ValueError):
    """Stored bytes that are damaged, of another kind, or from a newer release."""


class NewerFormatError(ModelFormatError):
    """Stored bytes that a later release wrote. They are sound, and must be left as they are."""
