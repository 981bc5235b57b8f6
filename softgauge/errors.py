"""Errors whose message is written for the user. Anything else that is raised is a bug."""

from softgauge.models.errors import ModelError
from softgauge.models.errors import suggestion as suggestion


class InputError(ValueError):
    """The input is wrong. `field` names the key, option or column at fault, when there is one."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class NotFoundError(InputError):
    """The input names something that does not exist."""


class ConflictError(InputError):
    """The input contradicts what is already stored."""


class TooLargeError(InputError):
    """The input is past one of the limits in `softgauge.limits`."""


class UnavailableError(RuntimeError):
    """A store, a worker or the service cannot take the request now; it may later."""


USER_ERRORS = (InputError, ModelError, UnavailableError)
