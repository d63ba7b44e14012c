"""The feasible set of a factor."""

from typing import NamedTuple


class Constraint(NamedTuple):
    """By default, nonnegative entries. The options, the flags and the saved form have its names."""

    signed: bool = False
    unimodal: bool = False
    simplex: bool = False

    @property
    def joins_entries(self) -> bool:
        """Whether it is more than a bound on each."""
        return self.unimodal or self.simplex


CONSTRAINTS = Constraint._fields
