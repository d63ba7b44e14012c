"""The options of a fit. Each is declared here once: its type, default, check and summary."""

# ruff: noqa: RUF009  (`_option` makes a field)
import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar

import numpy as np

from .backends import BACKENDS
from .checks import (
    fraction,
    one_of,
    one_or_several,
    positive_number,
    real_number,
    suggestion,
    whole_number,
)
from .divergence import checked_beta

Function = TypeVar("Function", bound=Callable[..., Any])
Callback = Callable[[int, float, list[Any]], Any]
Check = Callable[[str, Any], Any]
Modes = Iterable[int | str] | int | str | None
Strength = float | Mapping[Any, float] | None

AMPLE_ITERATIONS, FIXED_ITERATIONS = 10_000, 500
MOST_STARTS = 10**6


class Option(NamedTuple):
    default: Any
    summary: str
    check: Check | None  # None: it is checked where it meets the data


def _choice(*allowed: str) -> Callable[[str, Any], str]:
    return partial(one_of, allowed=allowed)


def _precision(name: str, dtype: Any) -> str:
    # torch's types print as 'torch.float32', and NumPy's and JAX's have a name.
    word = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    return one_of(name, "float64" if dtype is float else word, ("float32", "float64"))


def _seed(name: str, seed: Any) -> Any:
    if isinstance(seed, np.random.Generator):
        return seed
    return whole_number(f"{name}, if not a NumPy Generator,", seed, least=0)


def _strength(name: str, given: Any) -> Strength:
    if isinstance(given, Mapping):
        return {key: real_number(f"{name}[{key!r}]", given[key], least=0) for key in given}
    return real_number(f"{name}, if not a dict by mode,", given, least=0)


def _strength_by_mode(name: str, given: Any) -> Strength:
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must be a dict by mode, such as {{1: 10.0}}, not {given!r}.")
    return _strength(name, given)


def _modes(name: str, given: Any) -> list[Any]:
    return list(one_or_several(given))


def _start(name: str, init: Any) -> Any:
    if isinstance(init, str) and init != "nndsvd":
        raise ValueError(
            f"{name} must be a list of blocks, a Fit or 'nndsvd', not {init!r}."
            f"{suggestion(init, ['nndsvd'])} Leave it out for a random start."
        )
    return init


def _executor(name: str, executor: Any) -> Any:
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "Pass a process pool, or a Dask Client."
        )
    return executor


def _number_of_starts(name: str, count: Any) -> int:
    if whole_number(name, count) > MOST_STARTS:
        raise ValueError(
            f"{name}={count} is past the limit of {MOST_STARTS:,}, which bounds the memory that "
            "their records take. Ask for fewer."
        )
    return int(count)


def _instance(kinds: Any, wording: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kinds):
            raise TypeError(f"{name} must be {wording}, not {value!r}.")
        return value

    return check


def _option(default: Any, summary: str, check: Check | None = None) -> Any:
    return dataclasses.field(metadata={"option": Option(default, summary, check)})


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CheckedOptions:
    beta: float = _option(
        1.0,
        "The loss, a beta-divergence: 1 or 'kullback-leibler' for counts, 2 or 'frobenius' "
        "for least squares, 0 or 'itakura-saito' for multiplicative noise, or any other real "
        "number.",
        checked_beta,
    )
    alpha: float = _option(
        1.0,
        "The second parameter of the alpha-beta divergence, above 0; it is not a penalty. "
        "Values below 1 reduce the influence of outliers: 0.5 with beta = 1 gives the "
        "Hellinger distance.",
        positive_number,
    )
    l1: Strength = _option(
        None,
        "An L1 penalty: l1 times the sum of a factor's or the core's entries is added to the "
        "loss. A number applies to all that are not fixed. A dict such as {0: 0.5, 'core': 2} "
        "gives strengths by mode, with the same keys as fixed.",
        _strength,
    )
    ridge: Strength = _option(
        None,
        "An L2 penalty: ridge/2 times the sum of the squared entries is added to the loss. It "
        "is a number or a dict, like l1.",
        _strength,
    )
    smooth: Mapping[Any, float] | None = _option(
        None,
        "For CP, a dict of strengths by mode: strength/2 times the sum of the squared second "
        "differences of that factor's columns is added to the loss.",
        _strength_by_mode,
    )
    signed: Modes = _option(
        None, "For CP at beta = 2, the modes whose factors may have negative entries.", _modes
    )
    unimodal: Modes = _option(
        None, "For CP, the modes in which each column rises to one peak and then falls.", _modes
    )
    simplex: Modes = _option(
        None, "For CP, the modes in which each row of the factor sums to 1, as shares do.", _modes
    )
    huber: float | None = _option(
        None,
        "For CP at beta = 2, Huber's loss: a cell's residual, times the root of its weight, is "
        "squared up to this number and counts linearly beyond it. EPA's PMF uses 4.",
        positive_number,
    )
    method: str = _option(
        "auto",
        "The solver. 'auto' chooses the one that is expected to finish first. 'newton' needs "
        "few iterations, but each is expensive. 'jcomm' and 'bcomm', the joint and the block "
        "multiplicative updates, need many cheap ones. 'hals' (hierarchical alternating least "
        "squares) needs beta = 2, without missing cells or weights.",
        _choice("auto", "jcomm", "bcomm", "hals", "newton"),
    )
    inner_sweeps: int = _option(
        1,
        "For method 'jcomm': how many times each iteration updates every factor, reusing the "
        "reconstruction from the start of the iteration.",
        whole_number,
    )
    extrapolate: str = _option(
        "auto",
        "The momentum that speeds up the iterations: 'auto', 'none', 'bmme' (as in Leplat's "
        "paper) or 'log' (on the logarithms of the entries).",
        _choice("auto", "none", "bmme", "log"),
    )
    backend: str | None = _option(
        None,
        "The array library to compute with: 'numpy', 'torch' or 'jax'. By default, that of "
        "the data.",
        _choice(*BACKENDS),
    )
    device: Any = _option(
        None,
        "The device to compute on, such as 'cuda', as the backend names it. By default, that "
        "of the data.",
    )
    dtype: str | None = _option(
        None,
        "The precision, 'float32' or 'float64'. By default, float32 for data in single or "
        "half precision or on a device without float64, and otherwise float64.",
        _precision,
    )
    layout: str = _option(
        "auto",
        "How the data is stored during the fit: 'dense', 'sparse', or 'auto' for whichever "
        "should be faster. 'auto' never makes sparse data dense.",
        _choice("auto", "dense", "sparse"),
    )
    fuse: bool | None = _option(
        None,
        "Whether to use compiled code: machine code on a CPU, and graphs and Triton kernels "
        "for torch on CUDA. By default it is used on a CPU, if it should save more time than it "
        "takes to load.",
        _instance(bool | np.bool_, "True, False or None"),
    )
    init: Any = _option(
        None,
        "The starting point; by default it is random. 'nndsvd' starts from singular vectors. "
        "A Fit, a list of blocks, or a TensorLy CP or Tucker tensor gives the whole start. A "
        "dict by mode, such as {0: matrix}, gives some factors or, for CP, their first "
        "columns; the rest is random.",
        _start,
    )
    fixed: Any = _option(
        (),
        "The parts of init that the fit must not change: a list of modes and 'core' or, for "
        "factorize, of block positions. To fix only part of a factor, give a dict such as "
        "{0: [0, 1]}, whose values are lists of columns, boolean arrays of the fixed entries, "
        "or True for all that init gives.",
    )
    mask: Any = _option(
        None,
        "True where a cell is observed; the fit ignores the other cells. It is an array that "
        "broadcasts to the shape of the data, or a SparseTensor.",
    )
    cell_weights: Any = _option(
        None,
        "A nonnegative weight for the loss of each cell, as an array that broadcasts to the "
        "shape of the data.",
    )
    floor: float | None = _option(
        None,
        "Raise smaller values of the data to this number before fitting. Use it for data with "
        "zeros when beta <= 0, where a zero has an infinite loss.",
        positive_number,
    )
    eps: float | None = _option(
        None,
        "The lower bound on the updated entries of a factor or core, as a fraction of its "
        "largest entry. By default 1e-16, or 1e-10 in float32 with beta >= 1.",
        fraction,
    )
    max_iter: int = _option(
        None,
        f"The maximum number of iterations. By default {AMPLE_ITERATIONS:,}, with a warning "
        f"if the fit has not converged by then; or {FIXED_ITERATIONS} if tol is 0.",
        partial(whole_number, least=0),
    )
    tol: float = _option(
        1e-6,
        "The relative tolerance: the fit stops once iterations lower the objective (the loss "
        "plus any penalties) by no more than this fraction of it. 0 turns the test off.",
        partial(real_number, least=0),
    )
    max_time: float | None = _option(
        None, "The time limit in seconds, for all starts together.", partial(real_number, least=0)
    )
    n_starts: int = _option(
        None,
        "The number of random starts, each of which is fitted to its end; the best is kept. "
        "By default the fit searches: it races as many starts as the size of the data "
        "warrants, and finishes the best. A call that gives a whole init, or sets method, "
        "extrapolate, inner_sweeps, max_iter, callback or tol=0, makes one run.",
        _number_of_starts,
    )
    race: bool = _option(
        False,
        "Whether to save time on n_starts by dropping those that fall behind, as the "
        "default search does.",
        _instance(bool | np.bool_, "True or False"),
    )
    seed: int | np.random.Generator | None = _option(
        None, "The seed of the random starts. A seed gives the same starts on every backend.", _seed
    )
    threads: int | None = _option(
        None,
        "The number of CPU threads for this call. By default, the process's setting.",
        whole_number,
    )
    executor: Any = _option(
        None,
        "A concurrent.futures.Executor, such as a process pool, or a Dask Client, to run the "
        "starts on. By default they run on this process's threads.",
        _executor,
    )
    progress: bool | None = _option(
        None,
        "Whether to show a progress bar once the fit has run for a second. By default, it is "
        "shown in a terminal or a notebook.",
        _instance(bool | np.bool_, "True, False or None"),
    )
    callback: Callback | None = _option(
        None,
        "A function that is called after each iteration as callback(iteration, loss, blocks). "
        "If it returns True, the fit stops.",
        _instance(Callable, "a function of (iteration, loss, blocks)"),
    )
    checkpoint: str | os.PathLike[str] | None = _option(
        None,
        "A file to which the best fit so far is saved, atomically, as it runs. If the file "
        "already holds a fit of the same problem, the call resumes from it.",
        _instance(str | os.PathLike, "a path"),
    )


OPTIONS: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(CheckedOptions)
}


class Options(TypedDict, total=False):
    """The forms in which they may be given, for editors and type checkers."""

    beta: float | Literal["itakura-saito", "kullback-leibler", "frobenius"]
    alpha: float
    l1: Strength
    ridge: Strength
    smooth: Mapping[Any, float] | None
    signed: Modes
    unimodal: Modes
    simplex: Modes
    huber: float | None
    method: Literal["auto", "jcomm", "bcomm", "hals", "newton"]
    inner_sweeps: int
    extrapolate: Literal["auto", "none", "bmme", "log"]
    backend: Literal["numpy", "torch", "jax"] | None
    device: Any
    dtype: Any
    layout: Literal["auto", "dense", "sparse"]
    fuse: bool | None
    init: Any
    fixed: Mapping[Any, Any] | Iterable[int | str] | int | str
    mask: Any
    cell_weights: Any
    floor: float | None
    eps: float | None
    max_iter: int | None
    tol: float
    max_time: float | None
    n_starts: int | None
    race: bool
    seed: int | np.random.Generator | None
    threads: int | None
    executor: Any
    progress: bool | None
    callback: Callback | None
    checkpoint: str | os.PathLike[str] | None


def with_help_for(names: Iterable[str], docstring: str | None) -> str:
    """`docstring`, and then a section on these options."""
    # Only some versions of Python strip a docstring's indentation, so start from none.
    summary = inspect.cleandoc(docstring or "")
    entries = "".join(f"{name}\n    {OPTIONS[name].summary}\n" for name in names)
    return f"{summary}\n\nOther Parameters\n----------------\n{entries}"


def showing_options(function: Function) -> Function:
    """Spell out the options for `help` and notebooks, which do not follow `Unpack`."""
    signature = inspect.signature(function)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for name, option in OPTIONS.items()
    ]
    parameters = [*list(signature.parameters.values())[:-1], *keywords]
    function.__dict__["__signature__"] = signature.replace(parameters=parameters)
    return function


def with_starts(options: Mapping[str, Any], usual: int) -> dict[str, Any]:
    """For a call whose fits do not search."""
    given = options.get("n_starts")
    return {**options, "n_starts": usual if given is None else given}


def refuse(options: Mapping[str, Any], action: str, names: Iterable[str]) -> None:
    """Name any option that has no meaning for `action`."""
    for name in names:
        if name in options:
            raise ValueError(f"{action} cannot use the option {name}. Leave it out.")
