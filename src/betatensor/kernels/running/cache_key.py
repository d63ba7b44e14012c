"""The name of a kernel on disk: a digest of all that decides its code, without generating it."""

import dataclasses
import functools
import hashlib
import sys
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from .. import IMPORT_TIME

_PACKAGE = __name__.partition(".")[0]
_SOURCE = Path(__file__).parents[2]


class _Unknown(Exception):
    """Something that the package's source does not define, such as a lambda of the caller's."""


def key_for(recipe: Any) -> str | None:
    """None if another process could mean other code by the same `recipe`."""
    source = _source_digest()
    if source is None:
        return None
    versions = sys.version, np.__version__, llvmlite.__version__, llvm.llvm_version_info
    try:
        return hashlib.sha256(_spelt((source, versions, recipe)).encode()).hexdigest()
    except _Unknown:
        return None


def _spelt(value: Any) -> str:
    if value is None or isinstance(value, int | float | str | np.dtype | np.generic):
        return repr(value)
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if name.partition(".")[0] in (_PACKAGE, "builtins", "numpy") and "<" not in name:
            return name
    elif isinstance(value, tuple):
        return f"{_spelt(type(value))}({', '.join(map(_spelt, value))})"
    elif dataclasses.is_dataclass(value):
        fields = (getattr(value, f.name) for f in dataclasses.fields(value) if f.compare)
        return _spelt((type(value), *fields))
    raise _Unknown


@functools.cache
def _source_digest() -> str | None:
    """Of the whole package, since a formula may be traced through any part of it.

    Each file counts by its size and times, as for Python's own cache: reading them all is slow.
    None if the files are not the code that runs, as in a frozen program or after an upgrade.
    """
    try:
        found = {str(path): path.stat() for path in _SOURCE.rglob("*.py")}
    except OSError:
        return None
    files = sorted((name, s.st_size, s.st_mtime, s.st_ctime) for name, s in found.items())
    if not files or max(max(times) for _, _, *times in files) > IMPORT_TIME:
        return None
    return hashlib.sha256(repr(files).encode()).hexdigest()
