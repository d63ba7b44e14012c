"""Choosing one array in a file that holds several."""

from collections.abc import Collection, Mapping
from typing import Any

from ...checks import suggestion
from ...messages import listed


def choose_key(contents: Mapping[str, str], key: str | None, tensors: Collection[str]) -> str:
    """Return `key` if `contents` describes it, or without one the name of the only tensor."""
    # Tensors come first, because a message lists only so many.
    shown = listed(f"{name!r}: {contents[name]}" for name in dict.fromkeys([*tensors, *contents]))
    if key is not None and key not in contents:
        near = suggestion(key, contents)
        raise ValueError(f"Nothing is named {key!r}. Set key to one of {shown}.{near}")
    if key is None and len(tensors) != 1:
        count = len(tensors) or "no"
        raise ValueError(f"There are {count} tables or tensors. Set key to one of {shown}.")
    return next(iter(tensors)) if key is None else key


def choose_array(arrays: Mapping[str, Any], key: str | None, passed: Collection[str] = ()) -> str:
    """The same for anything with a shape and a type. Those that are `passed` do not compete."""
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufc"]
    tensors = [n for n in numeric if len(arrays[n].shape or ()) > 1 and n not in passed]
    chosen = choose_key({name: f"{a.dtype} {a.shape}" for name, a in arrays.items()}, key, tensors)
    if chosen not in numeric:
        raise ValueError(f"The array has type {arrays[chosen].dtype}. Save it as numbers.")
    if key is None and chosen in ("coords", "indices", "subs") and len(arrays) > 1:
        raise ValueError(
            f"{chosen!r} looks like the coordinates of a sparse tensor. Pass the parts to "
            "bt.SparseTensor, or set key to read one as it is."
        )
    return chosen
