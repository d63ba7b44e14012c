"""Totals, which would count twice."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ...sparse_tensor import cell_keys
from .labels import totals_among

_ROUNDING = 2e-3  # how far a total of fractions may be from their sum, as each is rounded


def total_rows(labels: list[Any], values: Any) -> NDArray[np.bool_]:
    """The rows of a label such as Total, if they all equal the sum of the rows that they cover.

    A total covers the rows that share its other labels, or else those since the total before.
    """
    is_total, totals = np.zeros(values.shape[0], bool), list(map(totals_among, labels))
    if not any(totals):
        return is_total
    named = np.array([column.isin(found) for column, found in zip(labels, totals, strict=True)]).T
    codes = np.array([column.codes for column in labels], np.int64).T + 1
    is_plain: Any = ~named.any(axis=1)
    rows, shape = np.flatnonzero(~is_plain), tuple(codes.max(axis=0) + 1)
    values = scipy.sparse.csr_array(values.astype(float))
    is_unknown = np.isnan(values[rows].toarray())
    tolerance = _ROUNDING if np.any(np.nan_to_num(values.data, copy=False) % 1) else 0

    def sums(keys: NDArray[Any], among: Any) -> NDArray[Any]:
        groups = np.unique(keys, return_inverse=True)[1]
        members = scipy.sparse.csr_array((among, (groups, np.arange(len(groups)))))
        return (members @ values)[groups[rows]].toarray()

    def are_sums(stated: NDArray[Any], keys: NDArray[Any]) -> Any:
        return np.all(np.isclose(stated, sums(keys, is_plain), tolerance, 0) | is_unknown, axis=1)

    agrees = are_sums(values[rows].toarray(), np.cumsum(~is_plain) + is_plain)
    stated, margins = sums(cell_keys(codes, shape), ~is_plain), (named | (codes == 0))[rows]
    for margin in np.unique(margins, axis=0):
        keys = cell_keys(codes * ~margin, shape)
        agrees |= np.all(margins == margin, axis=1) & are_sums(stated, keys)
    counts = named[rows].sum(axis=1)  # A row that names several totals says least about each.
    for mode_codes, is_named in zip(codes[rows].T, named[rows].T, strict=True):
        for has_label in (mode_codes == code for code in np.unique(mode_codes[is_named])):
            is_telling = has_label & (counts == counts[has_label].min())
            is_total[rows[has_label]] |= agrees[is_telling].all()
    return is_total & is_plain.any()
