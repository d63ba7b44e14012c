"""The options of one call once they are checked, and the rules that join two of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .checks import is_dict_of_blocks, suggestion
from .options import AMPLE_ITERATIONS, FIXED_ITERATIONS, OPTIONS, CheckedOptions, Strength
from .solver.shapes.constraint import CONSTRAINTS
from .solver.updates.strengths import PENALTIES

_MOST_IN_A_SEARCH = 64  # starts


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(CheckedOptions):
    expects_convergence: bool  # whether `max_iter` is only a safeguard
    searches: bool  # `n_starts` is then only the most that it may take

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Check the options that were given, and fill in the rest."""
        values = {name: option.default for name, option in OPTIONS.items()}
        values |= {name: _checked(name, value) for name, value in options.items()}
        values["expects_convergence"] = values["max_iter"] is None and values["tol"] > 0
        values["searches"] = values["n_starts"] is None and _leaves_the_run_open(values)
        values["n_starts"] = values["n_starts"] or (_MOST_IN_A_SEARCH if values["searches"] else 1)
        if values["max_iter"] is None:
            values["max_iter"] = AMPLE_ITERATIONS if values["tol"] else FIXED_ITERATIONS
        settings = cls(**values)
        settings._check_together()
        return settings

    @property
    def penalties(self) -> dict[str, Strength]:
        return {name: getattr(self, name) for name in PENALTIES}

    @property
    def constraints(self) -> dict[str, Sequence[Any]]:
        """For each kind, its modes."""
        return {name: getattr(self, name) for name in CONSTRAINTS if getattr(self, name)}

    @property
    def has_whole_start(self) -> bool:
        return _is_whole(self.init)

    @property
    def has_shapes(self) -> bool:
        """Whether it sets any of the options that only CP's quadratic methods have."""
        return bool(self.constraints or self.smooth or self.huber)

    def _check_together(self) -> None:
        for name, is_set in (("signed", self.signed), ("huber", self.huber)):
            if is_set and (self.alpha, self.beta) != (1, 2):
                raise ValueError(
                    f"{name} needs least squares, not beta={self.beta:g} with "
                    f"alpha={self.alpha:g}. Pass beta=2, and leave alpha out."
                )
        if self.inner_sweeps > 1 and self.method not in ("auto", "jcomm"):
            raise ValueError(
                f"inner_sweeps={self.inner_sweeps} needs method='jcomm', not {self.method!r}."
            )
        if self.executor is not None and self.callback:
            raise ValueError(
                "A callback cannot run on an executor's workers. Leave one of them out."
            )
        self.check_hals(self.obstacle_to_hals)

    @property
    def obstacle_to_hals(self) -> str | None:
        if self.beta != 2:
            return f"beta=2, not {self.beta:g}"
        if self.huber is not None:
            return "plain squares, not Huber's loss"
        return None if self.alpha == 1 else f"alpha=1, not {self.alpha:g}"

    def check_hals(self, obstacle: str | None) -> None:
        if self.method == "hals" and obstacle:
            raise ValueError(f"method='hals' needs {obstacle}. Leave method out.")


def _leaves_the_run_open(values: Mapping[str, Any]) -> bool:
    """Whoever sets these wants to watch or to compare one run."""
    names = "method", "extrapolate", "inner_sweeps", "max_iter", "callback"
    has_defaults = all(values[name] == OPTIONS[name].default for name in names)
    return has_defaults and values["tol"] > 0 and not _is_whole(values["init"])


def _is_whole(init: Any) -> bool:
    return not (init is None or is_dict_of_blocks(init))


def _checked(name: str, value: Any) -> Any:
    if name not in OPTIONS:
        raise TypeError(
            f"There is no option {name!r}.{suggestion(name, OPTIONS)} "
            f"The options are {', '.join(OPTIONS)}."
        )
    default, _, check = OPTIONS[name]
    return value if check is None or (value is None and default is None) else check(name, value)
