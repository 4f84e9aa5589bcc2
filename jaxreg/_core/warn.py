"""The library's one warning class."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class FitWarning(UserWarning):
    """A result was returned, but it is less than was asked for; the message says why."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
