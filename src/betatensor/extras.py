"""Optional packages, imported when first needed."""

import importlib
import sys
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of betatensor provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install the extra betatensor[{extra}]: in a checkout, pip install ".[{extra}]".'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether `value` is a `module.name`, without importing a package the user has not."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)
