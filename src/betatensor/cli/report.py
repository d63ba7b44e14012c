"""What the commands print."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from ..fit import Fit
from ..sparse_tensor import SparseTensor


def note(message: str) -> None:
    print("betatensor:", *message.split(), file=sys.stderr)


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(facts, allow_nan=False))
        return
    known = {name.replace("_", " "): value for name, value in facts.items() if value is not None}
    for name, value in known.items():
        print(f"{name:<{max(map(len, known))}}  {_worded(value)}")


def fit_facts(fit: Fit, as_json: bool, explained: float | None = None) -> dict[str, Any]:
    """JSON has the same keys for every fit. Text leaves out an α of 1 and a repeat of the loss."""
    return {
        "model": fit.subscripts,
        "shape": fit.shape,
        "modes": fit.labels and list(fit.labels),
        "blocks": [tuple(block.shape) for block in fit.blocks],
        "components": fit.component_names if fit._names else None,
        "alpha": fit.alpha if as_json or fit.alpha != 1 else None,
        "beta": fit.beta,
        "method": fit.method,
        "initial_loss": float(fit.history.loss[0]),
        "loss": fit.loss,
        "mean_loss": fit.mean_loss,
        "objective": fit.objective if as_json or fit._strengths else None,
        "explained": explained,
        "start_losses": fit.start_losses.tolist() if len(fit.start_losses) > 1 else None,
        "n_iter": fit.n_iter,
        "stop_reason": fit.stop_reason,
        "converged": fit.converged,
        "path": {True: "fused kernels", False: "array operations", None: None}[fit._fused],
        "seconds": round(float(fit.history.time[-1]), 3),
    }


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def reading_facts(x: Any) -> dict[str, Any]:
    """What was made of a table or a sparse file: its labels, its repeats and its gaps."""
    if not isinstance(x, SparseTensor):
        return {}
    origin = x._origin
    labels = {name: _first_and_last(entries) for name, entries in (x.labels or {}).items()}
    return {
        "labels": labels or None,
        "row_labels_from": origin.row_labels,
        "column_labels_from": origin.column_labels,
        "rows_combined": origin.rows_combined,
        "combined_by": origin.combined_by,
        "cells_without_a_row": 0 if origin.is_complete else math.prod(x.shape) - x.nnz,
        "taken_for": x.absent,
    }


def _first_and_last(labels: Any) -> list[str]:
    shown = labels if len(labels) <= 4 else [*labels[:2], "...", labels[-1]]
    return [text if len(text) <= 40 else text[:37] + "..." for text in map(str, shown)]


def _worded(value: Any) -> str:
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_worded(entry)}" for name, entry in value.items())
    if isinstance(value, list):
        return ", ".join(map(_worded, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
