"""Every error that gcc-ray raises. Each has a stable `code`, and the HTTP `status` that carries it."""

from typing import ClassVar


class GCCRayError(Exception):
    """The base of all our errors. One that the service has sent to the client has its `request_id`.

    - `retry_after`: the seconds after which to try again, if that may help.
    """

    request_id: str | None = None
    retry_after: float = 1
    code: ClassVar[str] = "error"
    status: ClassVar[int] = 500


class ConfigError(GCCRayError, ValueError):
    """A setting, a plan or an argument cannot be used."""

    code = "bad_configuration"


class ModelError(GCCRayError):
    """The model cannot be loaded, or fails whatever it is given."""

    code = "model_error"


class ReloadError(GCCRayError):
    """A reload has failed, and the service serves what it served before."""

    code = "reload_failed"
    status = 409


class RequestError(GCCRayError):
    """The caller's mistake: sending the same again cannot help."""

    code = "bad_request"
    status = 400


class UnauthorizedError(RequestError):
    code = "unauthorized"
    status = 401


class ForbiddenError(RequestError):
    """The token is known, and its role or its `models` do not allow this."""

    code = "forbidden"
    status = 403


class NotFoundError(RequestError):
    code = "not_found"
    status = 404


class ModelNotFoundError(NotFoundError):
    """No served model has that name."""


class UnsupportedError(RequestError):
    """The model cannot give what is asked of it."""

    code = "unsupported"


class SlowBodyError(RequestError):
    code = "slow_body"
    status = 408


class TooLargeError(RequestError):
    code = "too_large"
    status = 413


class TargetTooLongError(TooLargeError):
    """The request's path and query are too long."""

    status = 414


class HeadersTooLargeError(TooLargeError):
    status = 431


class NotAnImageError(RequestError):
    code = "not_an_image"
    status = 415


class DamagedImageError(RequestError):
    code = "damaged_image"
    status = 422


class UnreadableFileError(RequestError):
    code = "unreadable_file"


class ParameterError(RequestError):
    code = "bad_parameter"
    status = 422


class InputFailedError(RequestError):
    """The model fails on this input, and works on others."""

    code = "input_failed"
    status = 422


class UnavailableError(GCCRayError):
    """The service cannot be reached or cannot answer now. Trying again may help."""

    code = "unavailable"
    status = 503


class SupersededError(UnavailableError):
    """A request's model has been replaced and has lost its last worker, so its successor is to answer."""


class OverloadedError(UnavailableError):
    code = "overloaded"
    status = 429


class QueueFullError(OverloadedError):
    """The queue is so full that no request would be admitted, however small."""


class RateLimitedError(OverloadedError):
    """The token has sent more images than its `rate` allows."""

    code = "rate_limited"


class TimedOutError(GCCRayError):
    code = "timeout"
    status = 504


def error_for(code: str, message: str) -> GCCRayError:
    """The error that a `code` from the wire stands for."""
    kinds = [GCCRayError]
    for kind in kinds:
        if kind.code == code:
            return kind(message)
        kinds.extend(kind.__subclasses__())
    return GCCRayError(message)


def one_line(error: BaseException) -> str:
    """An error's first line, after the name of its type unless it is one of ours."""
    line = next(iter(str(error).strip().splitlines()), "")[:500]
    if isinstance(error, GCCRayError):
        return line
    return f"{type(error).__name__}: {line}" if line else type(error).__name__
