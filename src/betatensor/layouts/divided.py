"""The walk over data that is divided among devices. Each walks the tiles of its own part."""

import dataclasses
from typing import Any, NamedTuple

from ..backends import Array, Backend
from ..backends.placement import Modes
from ..model.cut import LEFT, RIGHT, Cut
from .base import PQ
from .cells import Cells
from .dense import DenseJob, Walked
from .tiles import TileWalk


class DividedWalk(NamedTuple):
    tiles: TileWalk
    part: Cut  # for the shape of one part
    division: Any
    prefers_columns: bool = False

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked:
        xp = cells.backend.xp
        inputs: dict[str, tuple[Array, Modes]] = {}
        for name, array in _arrays_of(cells).items():
            inputs[name] = array, [m if n > 1 else None for m, n in enumerate(array.shape)]
        for name, (side, matrix) in _sides_of(job).items():
            inputs[name] = xp.reshape(matrix, _unfolded_shape(cut, side)), _modes(cut, side)
        outputs: dict[str, Modes] = {"loss": []} if job.formula.with_loss else {}
        outputs |= {f"left_{name}": _modes(cut, LEFT) for name in job.right_partners.present()}
        outputs |= {f"right_{name}": _modes(cut, RIGHT) for name in job.left_partners.present()}

        def visit(local: Backend, arrays: list[Array]) -> list[Array]:
            walked = self._run_part(job, cells, local, dict(zip(inputs, arrays, strict=True)))
            return [walked[name] for name in outputs]

        results = cells.backend.on_each_part(
            visit, self.division, list(inputs.values()), list(outputs.values())
        )
        sums = dict(zip(outputs, results, strict=True))
        return Walked(sums.get("loss"), _pq(xp, sums, "left"), _pq(xp, sums, "right"))

    def _run_part(
        self, job: DenseJob, cells: Cells, local: Backend, parts: dict[str, Array]
    ) -> dict[str, Array]:
        xp = local.xp
        divergence = dataclasses.replace(job.formula.divergence, backend=local)
        own_job = DenseJob(
            dataclasses.replace(job.formula, divergence=divergence),
            _matrix(xp, parts.get("left")),
            _matrix(xp, parts.get("right")),
            _pq(xp, parts, "left"),
            _pq(xp, parts, "right"),
        )
        own_cells = cells._replace(
            backend=local,
            x=parts["x"],
            mask=cells.mask and cells.mask._replace(values=parts["mask"]),
            weights=cells.weights and cells.weights._replace(values=parts["weights"]),
        )
        walked = self.tiles.run(own_job, self.part, own_cells)
        results = {"loss": walked.loss}
        for side, name, onto in (
            (LEFT, "left", walked.onto_left),
            (RIGHT, "right", walked.onto_right),
        ):
            for which, matrix in onto.present().items():
                results[f"{name}_{which}"] = xp.reshape(matrix, _unfolded_shape(self.part, side))
        return results


def _arrays_of(cells: Cells) -> dict[str, Array]:
    fields = {"mask": cells.mask, "weights": cells.weights}
    return {"x": cells.x} | {name: field.values for name, field in fields.items() if field}


def _sides_of(job: DenseJob) -> dict[str, tuple[int, Array]]:
    sides = {} if job.left is None else {"left": (LEFT, job.left), "right": (RIGHT, job.right)}
    sides |= {f"left_{name}": (LEFT, a) for name, a in job.left_partners.present().items()}
    sides |= {f"right_{name}": (RIGHT, a) for name, a in job.right_partners.present().items()}
    return sides


def _modes(cut: Cut, side: int) -> Modes:
    """Of a side with an axis for the cut's width, and then one for each of its modes."""
    return [None, *map(cut.model.modes.index, cut.sides[side].columns)]


def _unfolded_shape(cut: Cut, side: int) -> tuple[int, ...]:
    return -1, *cut.model.shape_of(cut.sides[side].columns)


def _matrix(xp: Any, side: Array | None) -> Array | None:
    return None if side is None else xp.reshape(side, (side.shape[0], -1))


def _pq(xp: Any, sides: dict[str, Array], name: str) -> PQ:
    return PQ(_matrix(xp, sides.get(f"{name}_p")), _matrix(xp, sides.get(f"{name}_q")))
