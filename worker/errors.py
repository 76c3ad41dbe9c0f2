"""The error that a user can put right."""


class UserError(Exception):
    """Bad input or a service out of reach. The message is one line that names the cause."""


class Unreachable(UserError):
    """A service does not answer, or refuses what was asked. Try again later."""
