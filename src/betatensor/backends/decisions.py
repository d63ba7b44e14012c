"""Decisions on single numbers, written so that a backend can record them too.

A condition is combined by `&`, `|` and `negated`. A recording knows its value only when replayed.
"""

import math
from functools import singledispatch
from typing import Any, TypeAlias, TypeVar

Condition: TypeAlias = Any
Choice = TypeVar("Choice")


@singledispatch
def select(condition: Condition, chosen: Choice, otherwise: Choice) -> Choice:
    """Of two numbers, arrays or tuples of one form."""
    return chosen if condition else otherwise


@singledispatch
def unlikely(condition: Condition) -> bool:
    """For an `if`. A recording leaves that branch out, and gives up where it would be taken."""
    return bool(condition)


@singledispatch
def as_number(array: Any) -> Any:
    return float(array)


@singledispatch
def root(number: float) -> Any:
    return math.sqrt(number)


def negated(condition: Condition) -> Condition:
    return condition < 1


def lesser(a: float, b: float) -> float:
    return select(b < a, b, a)


def greater(a: float, b: float) -> float:
    return select(b > a, b, a)


def is_finite(number: float) -> Condition:
    return (-math.inf < number) & (number < math.inf)
