"""The tensors within nested tuples, lists and dicts."""

from collections.abc import Callable
from typing import Any

import torch

from ..backends import Array


def mapped(function: Callable[[Array], Any], value: Any) -> Any:
    """`value`, with `function` applied to each of its tensors. Settings stay as they are."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [mapped(function, part) for part in value])
    if isinstance(value, list):
        return [mapped(function, part) for part in value]
    if isinstance(value, dict):
        return {key: mapped(function, part) for key, part in value.items()}
    return value


def flattened(value: Any) -> tuple[Any, list[Array]]:
    """Its form, which has a shape and a type in the place of each tensor, and those tensors."""
    tensors = []

    def form_of(tensor: Array) -> Any:
        tensors.append(tensor)
        return tensor.shape, tensor.dtype

    return mapped(form_of, value), tensors
