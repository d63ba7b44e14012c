"""The saved form of a fit: one .npz without pickles. docs/saving.md describes each version."""

import itertools
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backends import to_numpy
from ...checks import real_number, whole_number
from ...labels import text_labels
from ...model import Model
from ...solver.shapes.constraint import Constraint
from ...solver.updates.strengths import PENALTIES, Strengths
from .atomic import check_writable, holds_something, replacing

FORMAT_KEY = "betatensor_format"
FORMAT_VERSION = 4
_LEVELS = ("floor", "eps", "huber")  # each a number of at least 0, or None

# What a header of an earlier version means by the fields that it lacks.
_IMPLIED: dict[str, Any] = {
    "alpha": 1.0, "method": None, "penalties": None,  # since version 2
    "component_names": None, "fixed": [],  # since version 3
    "constraints": None, "huber": None,  # since version 4
}  # fmt: skip


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Save the fields of a Fit."""
    check_writable(path, "The path")
    model, labels = fields["_model"], fields["labels"]
    strengths = {
        f"{name}_{k}": strength
        for k, pair in enumerate(fields["_strengths"])
        for name, strength in zip(PENALTIES, pair, strict=True)
        if strength is not None
    }
    fixed = {k: entries for k, entries in enumerate(fields["_fixed"]) if entries.any()}
    header = {
        "subscripts": model.subscripts,
        "sizes": model.sizes,
        **{key: fields[key] for key in ("alpha", "beta", "method", "stop_reason", "n_observed")},
        **{key: fields[f"_{key}"] for key in _LEVELS},
        "penalties": list(strengths) if fields["_strengths"] else None,
        "has_weights": fields["_weights"] is not None,
        "mode_names": None if labels is None else list(labels),
        "component_names": fields["_names"],
        "fixed": list(fixed),
        "constraints": [constraint._asdict() for constraint in fields["_constraints"]] or None,
    }
    arrays: dict[str, Any] = {
        FORMAT_KEY: FORMAT_VERSION,
        "header": json.dumps(header),
        "history_loss": fields["history"]["loss"],
        "history_time": fields["history"]["time"],
        "start_losses": fields["start_losses"],
    }
    arrays |= {f"block_{k}": to_numpy(part) for k, part in enumerate(fields["_parts"])}
    arrays |= {f"fixed_{k}": entries for k, entries in fixed.items()}
    if fields["_strengths"]:
        arrays |= strengths | {"history_objective": fields["history"]["_penalised"]}
    if fields["_weights"] is not None:
        arrays["weights"] = to_numpy(fields["_weights"])
    for mode, entries in enumerate((labels or {}).values()):
        arrays |= _stored_labels(entries, mode)
    with replacing(path) as stream:
        np.savez(stream, **arrays)


def _stored_labels(entries: NDArray[Any], mode: int) -> dict[str, NDArray[Any]]:
    """Text of very uneven lengths is stored end to end, rather than padded to the longest."""
    if entries.dtype.kind in "UO":
        entries = text_labels(entries.tolist())
    if not entries.dtype.hasobject:
        return {f"labels_{mode}": entries.view(entries.dtype.str)}  # NumPy 2.1 warns of metadata
    return {
        f"labels_{mode}": np.frombuffer("".join(entries).encode(errors="surrogatepass"), np.uint8),
        f"label_ends_{mode}": np.cumsum(list(map(len, entries))),
    }


def is_saved_fit(path: str | os.PathLike[str]) -> bool:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return f"{FORMAT_KEY}.npy" in archive.namelist()
    except Exception:  # A damaged archive raises a dozen unrelated types.
        return False


def check_replaceable(path: str | os.PathLike[str], name: str) -> None:
    """An output or a checkpoint replaces nothing but a saved fit, or an empty file."""
    check_writable(path, name)
    if holds_something(path) and not is_saved_fit(path):
        raise ValueError(
            f"{name} {str(path)!r} exists and is not a saved fit, so it is left as it is. "
            "Choose another path, or move that file."
        )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a Fit."""
    with Path(path).expanduser().open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                version = int(archive[FORMAT_KEY])
                if version <= FORMAT_VERSION:
                    return _fields(archive)
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved fit ({error}). "
                "Save the fit again or, for data, use betatensor.read."
            ) from error
    raise ValueError(
        f"{path} has the newer format version {version}, and this release reads up to version "
        f"{FORMAT_VERSION}. Upgrade betatensor."
    )


def _fields(archive: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    header = _IMPLIED | json.loads(archive["header"].item())
    subscripts, sizes, names = header["subscripts"], header["sizes"], header["mode_names"]
    modes = str(subscripts).partition("->")[2]
    model = Model.parse(subscripts, tuple(sizes[mode] for mode in modes), sizes)

    def shaped(key: str, shape: tuple[int, ...], floats: bool = True) -> NDArray[Any]:
        array = archive[key]
        if array.shape != shape or not array.size:
            raise ValueError(f"{key} has shape {array.shape}, not {shape}")
        if floats and not (array.dtype.kind == "f" and np.isfinite(array).all()):
            raise ValueError(f"{key} does not hold finite numbers")
        return array

    def strength(key: str, block_shape: tuple[int, ...]) -> NDArray[Any] | None:
        if key not in header["penalties"]:
            return None
        np.broadcast_to(archive[key], block_shape)  # raises if it does not fit
        return shaped(key, archive[key].shape)

    def labels_of(mode: int, length: int) -> NDArray[Any]:
        if f"label_ends_{mode}" not in archive:
            return shaped(f"labels_{mode}", (length,), floats=False)
        text = archive[f"labels_{mode}"].tobytes().decode(errors="surrogatepass")
        ends = [0, *shaped(f"label_ends_{mode}", (length,), floats=False).tolist()]
        if ends != sorted(ends) or ends[-1] != len(text):
            raise ValueError(f"label_ends_{mode} does not fit labels_{mode}")
        return text_labels([text[start:end] for start, end in itertools.pairwise(ends)])

    def level(key: str) -> float | None:
        return None if header[key] is None else real_number(key, header[key], least=0)

    if header["n_observed"] > math.prod(model.shape):
        raise ValueError("n_observed exceeds the number of cells")
    steps, labels = (archive["history_loss"].size,), None
    if names is not None:
        lengths = enumerate(zip(names, model.shape, strict=True))
        labels = {name: labels_of(m, n) for m, (name, n) in lengths}
    history, strengths = {key: shaped(f"history_{key}", steps) for key in ("loss", "time")}, []
    if header["penalties"] is not None:
        history["_penalised"] = shaped("history_objective", steps)
        for k, shape in enumerate(model.block_shapes):
            keys = [f"{name}_{k}" for name in PENALTIES]
            strengths.append(Strengths(*(strength(key, shape) for key in keys)))
    return {
        "alpha": real_number("alpha", header["alpha"]),
        "beta": real_number("beta", header["beta"]),
        "method": header["method"] and str(header["method"]),
        "history": history,
        "stop_reason": str(header["stop_reason"]),
        "labels": labels,
        "start_losses": archive["start_losses"].astype(float).ravel(),
        "n_observed": whole_number("n_observed", header["n_observed"]),
        "_model": model,
        "_parts": tuple(shaped(f"block_{k}", s) for k, s in enumerate(model.block_shapes)),
        "_weights": shaped("weights", model.block_shapes[0][1:]) if header["has_weights"] else None,
        **{f"_{key}": level(key) for key in _LEVELS},
        "_strengths": tuple(strengths),
        "_constraints": _constraints(header["constraints"], model),
        "_names": _component_names(header["component_names"], model),
        "_fixed": _fixed_entries(archive, header["fixed"], model),
    }


def _constraints(listed: Any, model: Model) -> tuple[Constraint, ...]:
    if listed is not None and (model.kind != "cp" or len(listed) != len(model.terms)):
        raise ValueError("constraints does not list the factors of a CP model")
    return tuple(Constraint(*map(bool, Constraint(**entry))) for entry in listed or ())


def _component_names(names: Any, model: Model) -> tuple[str | None, ...] | None:
    if names is None:
        return None
    if model.kind != "cp" or not isinstance(names, list) or len(names) != model.block_shapes[0][1]:
        raise ValueError("component_names does not list the components of a CP model")
    given = [name for name in names if name is not None]
    if not all(isinstance(name, str) for name in given) or len(set(given)) < len(given):
        raise ValueError("component_names does not hold distinct names")
    return tuple(names)


def _fixed_entries(
    archive: Mapping[str, NDArray[Any]], blocks: Any, model: Model
) -> tuple[NDArray[np.bool_], ...]:
    if not isinstance(blocks, list) or not set(blocks) <= set(range(len(model.terms))):
        raise ValueError("fixed does not list blocks of the model")
    found = []
    for k, shape in enumerate(model.block_shapes):
        entries = archive[f"fixed_{k}"] if k in blocks else np.array(False)
        if entries.dtype != bool or entries.shape not in ((), shape):
            raise ValueError(f"fixed_{k} is no boolean, nor a boolean array of shape {shape}")
        found.append(entries)
    return tuple(found)
