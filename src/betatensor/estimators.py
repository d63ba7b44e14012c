"""CP and Tucker as scikit-learn transformers, whose samples are the first mode."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from .api import cp, tucker
from .backends import Array, to_numpy
from .diagnostics.losses import mean_loss
from .extras import require
from .fit import Fit
from .fit.other_data import measured
from .inputs.containers import is_masked_array, unpack
from .options import OPTIONS, with_help_for

require("sklearn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_is_fitted,
    check_random_state,
    validate_data,
)

__all__ = ["CP", "Tucker"]

_Class = TypeVar("_Class", bound=type)

_NOT_PARAMETERS = ("seed", "fixed", "mask", "cell_weights", "callback", "checkpoint")
# The options that `transform` takes from the estimator. The Fit brings its divergence and penalty.
_HOW_TO_RUN = ("layout", "fuse", "threads", "progress")
_ITERATIONS_BETWEEN_LOOKS, _ITERATIONS_TO_SETTLE = 20, 500


# scikit-learn reads the parameters from the `__init__` that these fields generate.
_OPTIONS = [name for name in OPTIONS if name not in _NOT_PARAMETERS]
_Parameters: Any = dataclasses.make_dataclass(
    "_Parameters",
    [*((name, Any, OPTIONS[name].default) for name in _OPTIONS), ("random_state", Any, None)],
    namespace={"__module__": __name__},
    eq=False,
    repr=False,
    kw_only=True,
)


class _Transformer(_Parameters, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to `X`, which is data as for `betatensor.cp`. `y` is ignored."""
        data = self._checked(X, reset=True)
        options = {name: getattr(self, name) for name in _OPTIONS}
        self.fit_ = self._decompose(data, seed=_seed_from(self.random_state), **options)
        self.n_features_in_ = self.fit_.shape[1]
        self.n_iter_ = self.fit_.n_iter
        return self

    def transform(self, X: Any) -> NDArray[Any]:
        """Return the features of each sample: its row of the first factor, with the rest fixed."""
        check_is_fitted(self)
        return self._first_factor(self._checked(X, reset=False))

    def inverse_transform(self, X: ArrayLike) -> NDArray[Any]:
        """Return the dense samples that the model reconstructs from the features `X`."""
        check_is_fitted(self)
        rows = check_array(X, input_name="X", estimator=self)
        if rows.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {rows.shape[1]} columns, but transform gives {self._n_features_out} "
                "features. Pass an array like the result of transform."
            )
        return np.array(to_numpy(_with_first_factor(self.fit_, rows).reconstruct()))

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the mean divergence of `X` from its reconstruction, per observed cell.

        Higher is better. It favours larger ranks even on held-out samples, because each sample's
        features are fitted to the cells that are scored. Choose a rank with
        `betatensor.select_rank` instead. `y` is ignored.
        """
        check_is_fitted(self)
        data = self._checked(X, reset=False)
        fit = _with_first_factor(self.fit_, self._first_factor(data))
        return -measured(mean_loss, fit, data, {}, along=0)

    def __sklearn_clone__(self) -> Self:
        """An executor cannot be copied, so clones share it."""
        clone = BaseEstimator.__sklearn_clone__(copy.copy(self).set_params(executor=None))
        return clone.set_params(executor=self.executor)

    def __sklearn_is_fitted__(self) -> bool:
        # A fit that fails has already recorded the features.
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = not self._takes_negative_cells
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _takes_negative_cells(self) -> bool:
        return self.alpha == 1 and self.beta in (2, "frobenius")

    @property
    def _n_features_out(self) -> int:
        return self.fit_.factors[0].shape[1]

    def _decompose(self, data: Any, **options: Any) -> Fit:
        raise NotImplementedError

    def _checked(self, X: Any, reset: bool) -> Any:
        if not _is_plain(X):
            # Only the names of the columns: a fit checks the rest, and lines the labels up.
            return validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse=["csr", "csc", "coo"],
            allow_nd=True,
            ensure_all_finite="allow-nan",
            ensure_non_negative=not self._takes_negative_cells,
        )

    def _first_factor(self, data: Any) -> NDArray[Any]:
        options = {name: getattr(self, name) for name in _HOW_TO_RUN}
        if _has_redundant_features(self.fit_) and not self.fit_._constraints:
            # The path then decides among equal rows, and momentum would tie it to the batch.
            options |= {"method": "jcomm", "extrapolate": "none"}
        # `tol` judges the loss of the whole batch, so it would make a row depend on the others.
        rows = self.fit_.transform(
            data,
            tol=0,
            max_iter=max(self.max_iter or 0, _ITERATIONS_TO_SETTLE),
            callback=_EveryRowHasSettled(self.fit_._model.factor_blocks[0]),
            **options,
        )
        return np.array(to_numpy(rows), order="C")


def _with_shared_help(kind: _Class) -> _Class:
    kind.__doc__ = with_help_for(_OPTIONS, kind.__doc__) + (
        "random_state\n    The seed of the random starts: an int, a RandomState or a Generator.\n"
    )
    return kind


@_with_shared_help
@dataclass(eq=False, repr=False)
class CP(_Transformer):
    """A nonnegative CP model that turns each sample into `rank` features.

    The samples lie along the first axis of the data, and NaN marks a missing value. The keyword
    parameters are `random_state` and the options of `betatensor.cp`, apart from `seed`, `fixed`,
    `mask`, `cell_weights`, `callback` and `checkpoint`.

    Parameters
    ----------
    rank
        The number of components.

    Attributes
    ----------
    fit_ : Fit
        The fitted model.
    components_ : ndarray
        Only if the data was a matrix: a row for each component, as in scikit-learn's `NMF`.
    n_iter_ : int
        The number of iterations of the fit.
    n_features_in_ : int
        The length of the data's second axis.
    feature_names_in_ : ndarray
        The names of the columns, if the data was a DataFrame that had them.
    """

    rank: int

    @property
    def components_(self) -> NDArray[Any]:
        check_is_fitted(self)
        if len(self.fit_.shape) != 2:
            raise AttributeError(
                "components_ exists only if the data was a matrix. Use fit_.factors."
            )
        return np.array(to_numpy(self.fit_.blocks[1]).T, order="C")

    def _decompose(self, data: Any, **options: Any) -> Fit:
        return cp(data, self.rank, **options)


@_with_shared_help
@dataclass(eq=False, repr=False)
class Tucker(_Transformer):
    """A nonnegative Tucker model that turns each sample into `ranks[0]` features.

    The keyword parameters and the attributes are those of `CP`, apart from `components_`.

    Parameters
    ----------
    ranks
        The number of components in each mode, starting with the mode of the samples. A single
        number applies to all modes.
    """

    ranks: int | Sequence[int]

    def _decompose(self, data: Any, **options: Any) -> Fit:
        return tucker(data, self.ranks, **options)


@dataclass
class _EveryRowHasSettled:
    """A callback that stops once no row of a block moves, each judged at its own scale."""

    block: int
    before: NDArray[Any] | None = None

    def __call__(self, iteration: int, loss: float, blocks: list[Array]) -> bool:
        # Neighbouring iterates would not do: a discarded step repeats the one before it.
        if iteration % _ITERATIONS_BETWEEN_LOOKS:
            return False
        before, rows = self.before, to_numpy(blocks[self.block])
        self.before = rows
        if before is None:
            return False
        resolution = np.finfo(rows.dtype).eps ** (2 / 3)
        return bool(
            np.all(np.abs(rows - before) <= resolution * abs(rows).max(axis=1, keepdims=True))
        )


def _is_plain(X: Any) -> bool:
    """Whether scikit-learn can convert `X` without losing a mask, labels or sparsity."""
    array, axes = unpack("X", X)
    if axes or is_masked_array(array):
        return False
    return isinstance(X, np.ndarray | list | tuple) or scipy.sparse.issparse(X)


def _seed_from(random_state: Any) -> Any:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # In scikit-learn, None stands for NumPy's global state.
        return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
    check = OPTIONS["seed"].check
    assert check is not None
    return check("random_state", random_state)


def _has_redundant_features(fit: Fit) -> bool:
    """Whether the first rank exceeds the dimension of the samples that the model can give."""
    rank, *others = (factor.shape[1] for factor in fit.factors)
    return rank > math.prod(map(min, others, fit.shape[1:]))


def _with_first_factor(fit: Fit, rows: NDArray[Any]) -> Fit:
    """The fitted model, for other samples. It still has the labels of the old ones."""
    parts = list(fit._parts)
    with fit._session() as backend:
        parts[fit._model.factor_blocks[0]] = backend.floats(rows)
    model = fit._model.resized((len(rows), *fit.shape[1:]))
    return dataclasses.replace(fit, _model=model, _parts=tuple(parts))
