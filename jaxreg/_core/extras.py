"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra of jaxreg provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jaxreg needs {module.split('.')[0]}, from the extra '{extra}'. Install "
            f"it in the jaxreg checkout with: pip install '.[{extra}]'"
        ) from error
