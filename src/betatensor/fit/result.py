"""The result of a fit."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..backends import Array, Backend, backend_class, beside, home_of, precision_of, to_numpy
from ..checks import fits_in_memory, fraction, mode_number
from ..diagnostics import losses
from ..extras import require
from ..files.results import saved
from ..labels import Axis, Labels, axes_of, default_name, labels_of
from ..model import Model
from ..model.evaluation import at_cells, whole
from ..options import Options
from ..problem.blocks import Mask, axes_within_a_slice, contributions, host_blocks
from ..problem.dataset import Dataset
from ..problem.decomposition import Block, Decomposition
from ..problem.names import Names, completed, positions_of
from ..problem.shapes import feasible
from ..problem.task import Task
from ..runs.run import Outcome
from ..solver.shapes.constraint import Constraint
from ..solver.updates.strengths import Strengths
from ..sparse_tensor import checked_coords
from .normalization import normalized, reordered
from .other_data import measured
from .transform import new_factor


@dataclass(frozen=True, eq=False)
class History:
    """The loss and the time at each iteration. Entry 0 is the start; entry i follows iteration i.

    Attributes
    ----------
    loss
        The divergence. If a step with momentum was rejected, the previous value is repeated.
    time
        Seconds since the first iteration began. Short iterations that ran in one call into machine
        code share its time equally.
    """

    loss: NDArray[np.float64]
    time: NDArray[np.float64]
    _penalised: NDArray[np.float64] | None = dataclasses.field(default=None, repr=False)

    @property
    def objective(self) -> NDArray[np.float64]:
        """The loss plus the penalties. It never rises."""
        return self.loss if self._penalised is None else self._penalised


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, as `cp`, `tucker`, `factorize` and `load` return it.

    `factors` has the factor matrices, one for each mode (axis) of the data. *Blocks* means all the
    fitted arrays: the factors and, for Tucker, the core. A *slice* is all the cells at one index of
    a mode, such as one sample.

    Attributes
    ----------
    alpha, beta
        The α and the β of the divergence.
    method
        The solver that ran last: `"newton"`, `"hals"`, `"jcomm"` or `"bcomm"`. It is None for a fit
        that was saved in format version 1.
    history
        The loss and the time at each iteration.
    stop_reason
        The option that ended the fit: `"tol"`, `"max_iter"`, `"max_time"` or `"callback"`. A fit
        loaded from a checkpoint may say `"unfinished"` or `"interrupted"`.
    labels
        A dict from each mode's name to its labels, or None if the data had none.
    start_losses
        The final loss of each start; with `race=True`, its loss when it was dropped. With
        penalties, the start with the lowest `objective` is kept, and its loss need not be the
        lowest.
    n_observed
        The number of observed cells.
    """

    beta: float
    alpha: float
    method: str | None
    history: History
    stop_reason: str
    labels: Labels | None
    start_losses: NDArray[np.float64]
    n_observed: int
    _model: Model
    _parts: tuple[Array, ...]  # the blocks, apart from `_weights`
    _weights: Array | None
    _floor: float | None
    _eps: float | None
    _strengths: tuple[Strengths, ...]  # of each block, for `transform`
    _constraints: tuple[Constraint, ...]  # as `Task` has them
    _huber: float | None
    _names: Names | None
    _fixed: tuple[Mask, ...]  # for each block, which entries were; it broadcasts
    _fused: bool | None = None  # which path ran; a saved fit does not say

    @classmethod
    def _of(cls, outcome: Outcome, task: Task, dataset: Dataset) -> "Fit":
        settings, objectives = dataset.settings, outcome.objectives if task.strengths else None
        return cls(
            beta=settings.beta,
            alpha=settings.alpha,
            method=outcome.method,
            history=History(outcome.losses, outcome.seconds, objectives),
            stop_reason=outcome.stop_reason,
            labels=labels_of(dataset.source.axes),
            start_losses=np.array([outcome.loss]),
            n_observed=outcome.n_observed,
            _model=outcome.model,
            _parts=tuple(outcome.blocks),
            _weights=None,
            _floor=settings.floor,
            _eps=settings.eps,
            _strengths=task.strengths,
            _constraints=task.constraints,
            _huber=settings.huber,
            _names=task.names,
            _fixed=task.fixed,
            _fused=outcome.is_fused,
        )

    @property
    def blocks(self) -> list[Array]:
        """All the fitted arrays, in the order of `subscripts`.

        For a normalized CP model, the first one that is not in `simplex` is multiplied by
        `weights`.
        """
        blocks = list(self._parts)
        if self._weights is not None:
            k = next(k for k in range(len(blocks)) if k not in self._having("simplex"))
            with self._session():
                blocks[k] = blocks[k] * self._weights
        return blocks

    @property
    def factors(self) -> list[Array]:
        """The factor matrices, in the order of the modes: all the blocks except the core."""
        return [self._parts[k] for k in self._model.factor_blocks]

    @property
    def core(self) -> Array | None:
        """The core tensor, which is the block that has no mode of the data; None for CP."""
        return None if self._model.core_block is None else self._parts[self._model.core_block]

    @property
    def weights(self) -> Array | None:
        """The scale of each CP component, which is 1 until `normalized`; None for other models."""
        if self._weights is not None or self._model.kind != "cp":
            return self._weights
        with self._session() as backend:
            return backend.floats(np.ones(self._parts[0].shape[1]))

    @property
    def component_names(self) -> list[str] | None:
        """The name of each CP component; None for other models.

        Names come from the columns of `init`. A component without one is named by its position.
        """
        return completed(self._names, self._parts[0].shape[1]) if self._model.kind == "cp" else None

    @property
    def subscripts(self) -> str:
        """The model as an einsum string."""
        return self._model.subscripts

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._model.shape

    @property
    def loss(self) -> float:
        """The model's divergence, summed over the observed cells."""
        return float(self.history.loss[-1])

    @property
    def objective(self) -> float:
        """`loss` plus the penalties, as at the end of the fit. `normalized` does not change it."""
        return float(self.history.objective[-1])

    @property
    def mean_loss(self) -> float:
        """`loss` per observed cell."""
        return self.loss / self.n_observed

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self.history.loss) - 1

    @property
    def converged(self) -> bool:
        """Whether the fit ended because the objective had stopped falling, as `tol` defines it."""
        return self.stop_reason == "tol"

    def reconstruct(self, components: Any = None) -> Array:
        """Return the model's value for every cell, as an array shaped like the data.

        For CP, `components` selects one or several components, by position or name, and only their
        sum is returned.
        """
        blocks = self.blocks
        if components is not None:
            self._need("components", "CP", "Leave it out.")
            shares = np.zeros(blocks[0].shape[1])
            shares[positions_of("components", components, len(shares), self._names)] = 1
        remedy = "Use predict(coords) for the cells that you need."
        fits_in_memory(self.shape, self._parts[0].dtype.itemsize, remedy)
        with self._session() as backend:
            if components is not None:
                blocks[0] = blocks[0] * backend.floats(shares)
            return whole(backend, self._model, tuple(blocks))

    def predict(self, coords: ArrayLike) -> Array:
        """Return the model's values at some cells, without building the whole array.

        `coords` has a row for each cell, with its 0-based index in each mode.
        """
        cells = checked_coords(to_numpy(coords), self.shape)
        with self._session() as backend:
            return at_cells(backend, self._model, tuple(self.blocks), cells)

    def normalized(self) -> "Fit":
        """Return the same model with factor columns that sum to 1, the largest component first.

        The scale goes into `weights` for CP, and into the core for Tucker. A component that is all
        zero gets constant columns and the scale 0. In a `signed` mode the absolute values sum to 1,
        and a `simplex` mode keeps its rows' sums instead.

        The fit's own penalties are rescaled too, so they have the same effect in `transform`.
        Penalties that you pass later, to `transform` or to a fit with `fixed`, apply to the
        rescaled factors.
        """
        self._need_factor_matrices("normalized")
        with self._session() as backend:
            return normalized(self, backend.floats)

    def pruned(self, share: float = 1e-6) -> "Fit":
        """Return the model with its negligible entries set to exactly 0.

        An entry is negligible if it accounts for less than the fraction `share` of its slice of the
        model. For example, a component's amount in a sample is compared with that sample's total.
        Fixed entries and shapes are kept, and `loss` is not recomputed.
        """
        share, parts = fraction("share", share), host_blocks(self._parts)
        for k, carried in enumerate(contributions(self._model, host_blocks(self.blocks))):
            with np.errstate(under="ignore"):
                least = share * carried.sum(axes_within_a_slice(self._model, k), keepdims=True)
            parts[k] = parts[k] * ((carried >= least) | self._fixed[k])
        parts = feasible(Task(self._model, self._fixed, constraints=self._constraints), parts)
        with self._session() as backend:
            return dataclasses.replace(self, _parts=tuple(map(backend.floats, parts)))

    def leverages(self, mode: int | str = 0) -> NDArray[np.float64]:
        """Return the leverage of each slice along `mode`, from 0 to 1.

        It measures how much a slice influences its own fit. A slice near 1 has a component to
        itself, and may be an outlier. The leverages are the diagonal of the hat matrix of that
        mode's factor, so their mean is the rank divided by the mode's length.
        """
        self._need_factor_matrices("leverages")
        return hat_diagonal(host_blocks([self.factors[self._mode_number(mode)]])[0])

    def transform(self, x_new: Any, mode: int | str = 0, **options: Unpack[Options]) -> Array:
        """Return the factor of `mode` for new data, such as each component's amount in new samples.

        The other factors and the core stay fixed.

        Parameters
        ----------
        x_new
            Data as for `cp`, shaped like the fitted data except along `mode`.
        mode
            The mode along which the slices are new, by number or name.
        **options
            As for a fit, such as `mask` or `tol`. By default `alpha`, `beta`, `floor`, `eps`, the
            penalties on that mode, the backend, the device and the precision are this fit's.
        """
        return new_factor(self, x_new, self._mode_number(mode), options)

    def score(self, x: Any, mask: Any = None, *, cell_weights: Any = None) -> float:
        """Return the mean divergence of `x` from the model per observed cell. Lower is better."""
        return measured(losses.mean_loss, self, x, {"mask": mask, "cell_weights": cell_weights})

    def explained(self, x: Any, mask: Any = None, *, cell_weights: Any = None) -> float:
        """Return the fraction of `x` that the model explains, which is R² at β = 2.

        It is 1 minus the ratio of the model's loss on `x` to the loss of the best constant, and NaN
        if `x` is constant.
        """
        return measured(losses.explained, self, x, {"mask": mask, "cell_weights": cell_weights})

    def slice_losses(
        self, x: Any, mode: int | str = 0, *, mask: Any = None, cell_weights: Any = None
    ) -> NDArray[np.float64]:
        """Return the divergence of each slice of `x` along `mode`. They add up to the loss."""
        measure = functools.partial(losses.slice_losses, mode=self._mode_number(mode))
        options = {"mask": mask, "cell_weights": cell_weights}
        return measured(measure, self, x, options | {"dtype": self._backend.wide_precision})

    def to_tensorly(self) -> Any:
        """Return a TensorLy `CPTensor` or `TuckerTensor`, in TensorLy's current backend."""
        self._need_factor_matrices("to_tensorly")
        tl = require("tensorly", "tensorly")
        head = self.weights if self.core is None else self.core
        head, *factors = (tl.tensor(np.array(to_numpy(a))) for a in (head, *self.factors))
        kind = tl.cp_tensor.CPTensor if self.core is None else tl.tucker_tensor.TuckerTensor
        return kind((head, factors))

    def to_frames(self) -> dict[str, Any]:
        """Return the factors as a dict of pandas DataFrames, keyed by the names of the modes.

        Each has a row for each label and a column for each component. The keys `"mode_0"`,
        `"mode_1"` and so on also work, whatever the names.
        """
        self._need_factor_matrices("to_frames")
        pd = require("pandas", "tables")
        frames = ModeFrames()
        for (name, labels), factor in zip(self._axes().items(), self.factors, strict=True):
            components = self.component_names if self._names else range(factor.shape[1])
            index, columns = pd.Index(labels, name=name), pd.Index(components, name="component")
            frames[name] = pd.DataFrame(np.array(to_numpy(factor)), index, columns)
        return frames

    def amounts(self, mode: int | str = 0, shares: bool = False) -> Any:
        """Return how much of each CP component each slice of `mode` holds, as a DataFrame.

        An amount is the sum of that component over the slice, in the unit of the data, so it does
        not depend on how the factors are scaled. With `shares`, each row sums to 1, unless it is
        all zeros. Shares are refused if an amount is negative, as it can be in a `signed` fit.
        """
        self._need("amounts", "CP", "Fit with cp.")
        pd, mode, blocks = require("pandas", "tables"), self._mode_number(mode), self.blocks
        factor, *others = host_blocks([blocks.pop(mode), *blocks])
        amounts = factor * np.prod([block.sum(axis=0) for block in others], axis=0)
        if shares:
            if (amounts < 0).any():
                raise ValueError(
                    "shares needs amounts of at least 0, but this signed fit has negative ones, "
                    "which cancel in a slice's total. Use the amounts, without shares."
                )
            totals = amounts.sum(axis=1, keepdims=True)
            amounts = amounts / np.where(totals == 0, 1, totals)
        name, labels = list(self._axes().items())[mode]
        return pd.DataFrame(amounts, pd.Index(labels, name=name), self.component_names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one `.npz` file, atomically. `load` reads it."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        saved.write(path, fields | {"history": dataclasses.asdict(self.history)})

    def __repr__(self) -> str:
        kind, part = self._model.kind, self._parts[0]
        ranks = tuple(factor.shape[-1] for factor in self.factors)
        model = {"cp": f"CP of rank {ranks[0]}", "tucker": f"Tucker of ranks {ranks}"}
        names = [f"{name}=" for name in self.labels or ()] or [""] * len(self.shape)
        shape = ", ".join(f"{name}{n}" for name, n in zip(names, self.shape, strict=True))
        alpha = "" if self.alpha == 1 else f"alpha={self.alpha:g}, "
        objective = f"objective={self.objective:.6g}, " if self._strengths else ""
        return (
            f"<Fit: {model.get(kind, self.subscripts)} on ({shape}), {alpha}beta={self.beta:g}, "
            f"{objective}loss={self.loss:.6g} after {self.n_iter} iterations "
            f"({self.stop_reason}), {home_of(part)[0]} {precision_of(part)}>"
        )

    def __copy__(self) -> "Fit":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """Not by way of pickling, which forgets JAX's devices."""
        with self._session():
            return Fit(**copy.deepcopy(vars(self), memo))

    def __getstate__(self) -> dict[str, Any]:
        """JAX would unpickle float64 as float32, so its arrays travel as NumPy's."""
        if not self._backend.narrows_when_unpickled:
            return vars(self)
        return self._with_arrays(to_numpy) | {"home": self._backend.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if home := vars(self).pop("home", None):
            backend = backend_class(home).on(precision_of(self._parts[0]), None)
            with backend.session():
                vars(self).update(self._with_arrays(backend.adopt))

    def _with_arrays(self, convert: Callable[[Array], Array]) -> dict[str, Any]:
        weights = None if self._weights is None else convert(self._weights)
        return vars(self) | {"_parts": tuple(map(convert, self._parts)), "_weights": weights}

    def _with_columns_in(self, order: NDArray[np.intp]) -> "Fit":
        """A CP fit with its components in another order."""
        with beside(self._parts[0]) as backend:
            return reordered(self, [order] * len(self._parts), backend.adopt)

    def _axes(self) -> Labels:
        """`labels`, or plain names and numbers in their place."""
        return self.labels or {default_name(m): np.arange(n) for m, n in enumerate(self.shape)}

    def _need_factor_matrices(self, action: str) -> None:
        self._need(action, "CP or Tucker", "Work with the arrays in fit.blocks instead.")

    def _need(self, action: str, kinds: str, remedy: str) -> None:
        if self._model.kind not in kinds.lower().split(" or "):
            raise ValueError(f"{action} needs a {kinds} model, not {self.subscripts!r}. {remedy}")

    @property
    def _backend(self) -> Backend:
        name, device = home_of(self._parts[0])
        return backend_class(name).on(precision_of(self._parts[0]), device)

    @contextmanager
    def _session(self) -> Iterator[Backend]:
        with (backend := self._backend).session(), np.errstate(under="ignore"):
            yield backend

    def _mode_number(self, mode: Any) -> int:
        return mode_number("mode", mode, len(self.shape), list(self.labels or ()))

    def _having(self, kind: str) -> list[int]:
        return Task(self._model, self._fixed, constraints=self._constraints).having(kind)

    def _decomposition(self) -> Decomposition:
        """The axes that are modes have the fit's labels."""
        model = self._model
        labelled = dict(zip(model.modes, axes_of(self.labels) or (), strict=False))
        axes = [tuple(labelled.get(i, Axis(model.sizes[i])) for i in term) for term in model.terms]
        parts = list(map(Block, map(to_numpy, self._parts), axes))
        return Decomposition(
            factors=[parts[k] for k in model.factor_blocks],
            weights=None if self.weights is None else to_numpy(self.weights),
            core=None if model.core_block is None else parts[model.core_block],
            names=self._names,
            blocks=list(map(Block, map(to_numpy, self.blocks), axes)),
        )


class ModeFrames(dict[str, Any]):
    """A frame for each mode's name. `"mode_0"` and so on answer too, but are not listed."""

    def __missing__(self, key: str) -> Any:
        for mode, frame in enumerate(self.values()):
            if key == default_name(mode):
                return frame
        raise KeyError(key)

    def get(self, key: str, default: Any = None) -> Any:
        try:
            return self[key]
        except KeyError:
            return default


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` or `checkpoint=` wrote. Its blocks are NumPy arrays."""
    fields = saved.read(path)
    return Fit(history=History(**fields.pop("history")), **fields)


@np.errstate(under="ignore")
def hat_diagonal(factor: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the projection onto the factor's columns, whatever their scales."""
    columns = factor / np.maximum(np.abs(factor).max(axis=0), np.finfo(float).tiny)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    spanning = sizes > max(factor.shape) * np.finfo(float).eps * sizes.max()
    return np.sum(basis[:, spanning] ** 2, axis=1)
