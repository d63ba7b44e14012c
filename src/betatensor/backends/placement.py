"""Where a library's arrays lie, in what precision, and how much of them to work on at once."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

Array = Any
Blocks = tuple[Array, ...]
Modes = Sequence[int | None]  # for each axis of an array, the mode of the data that it runs along

_LEAST_TILE, _LARGEST_TILE = 2**16, 2**25  # cells, on an accelerator
_BYTES_PER_TILE_CELL = 16 * 8  # a pass holds up to eight tiles, and should leave half the memory


@dataclass(frozen=True)
class Placement:
    precision: str
    device: Any = None

    name: ClassVar[str]
    xp: ClassVar[Any]
    narrows_when_unpickled: ClassVar[bool] = False

    @classmethod
    def on(cls, precision: str, device: Any) -> Self:
        """The backend for a device as the user spelt it."""
        return cls(precision, device)

    def for_passes(self) -> Self:
        """The form of this backend that passes over data. Its results must be `handed_back`."""
        return self

    def handed_back(self, array: Array) -> Array:
        return array

    @staticmethod
    def device_of(array: Array) -> Any:
        return array.device

    @staticmethod
    def is_traced(array: Array) -> bool:
        """Whether it only stands for values, within one of its library's transformations."""
        return False

    @classmethod
    def refuse_traced(cls, array: Array) -> None:
        if cls.is_traced(array):
            raise TypeError(
                f"A fit decides from the values of its arrays, which {cls.name} hides within jit, "
                "vmap or grad, so call it outside them, in a plain loop if there are several."
            )

    @property
    def first_device(self) -> Any:
        """Its device, or the first of several."""
        return self.device

    @property
    def portable_device(self) -> Any:
        """Its device, in a form that can be sent to another process."""
        return self.device

    @property
    def dtype(self) -> Any:
        return getattr(self.xp, self.precision)

    @property
    def wide_precision(self) -> str:
        """The precision in which losses are added up."""
        return "float64"

    @property
    def wide_dtype(self) -> Any:
        return getattr(self.xp, self.wide_precision)

    @property
    def shares_host_memory(self) -> bool:
        """Whether its arrays can be handed to kernels as they are, between eager operations."""
        return False

    @property
    def is_remote(self) -> bool:
        """Whether the host must copy its arrays to read them."""
        return False

    @property
    def is_accelerator(self) -> bool:
        return self.is_remote

    @property
    def is_torch_on_cuda(self) -> bool:
        return False

    @property
    def tile_cells(self) -> int:
        """How many cells to work on at once."""
        return self._remote_tile_cells if self.is_accelerator else self._cached_cells

    @property
    def _cached_cells(self) -> int:
        """A tile that stays in the CPU's cache."""
        return 3 * 2**15

    @functools.cached_property
    def _remote_tile_cells(self) -> int:
        """First asked for once the data is there. A power of two seldom changes between fits."""
        free = self._free_bytes()
        if free is None:
            return _LARGEST_TILE
        cells = min(max(free // _BYTES_PER_TILE_CELL, _LEAST_TILE), _LARGEST_TILE)
        return 1 << (cells.bit_length() - 1)

    def _free_bytes(self) -> int | None:
        """None if the device does not tell."""
        return None

    def tile_for(self, cells: int) -> int:
        """How many of a dense tensor's `cells` make one tile."""
        return self.tile_cells

    def adopt(self, array: NDArray[Any]) -> Array:
        """A NumPy array on the device, in its own type, and shared where that is possible."""
        return self.xp.asarray(array, device=self.device)

    def can_hold(self, dtype: np.dtype[Any]) -> bool:
        return dtype.kind != "f" or dtype.itemsize <= np.dtype(self.wide_precision).itemsize

    def place(self, array: Array, like: Array | None = None) -> Array:
        """A NumPy array or one of this library's on the device, and divided as `like` is."""
        if isinstance(array, np.ndarray):
            return self.adopt(array)
        return self.xp.asarray(array, device=self.device)

    @staticmethod
    def strides(array: Array) -> Sequence[int] | None:
        """In any unit. None where every array is stored row by row."""
        return None

    @staticmethod
    def parts(array: Array) -> list[tuple[tuple[int, ...], Array]]:
        """The boxes of `array` that lie on different devices, each with its corner."""
        return [((0,) * array.ndim, array)]

    @staticmethod
    def part_on(array: Array, device: Any) -> Array:
        return array

    @staticmethod
    def part_shape(array: Array) -> tuple[int, ...] | None:
        """The shape of each device's box; None if one device has the array."""
        return None

    def on_each_part(
        self,
        visit: Callable[[Any, list[Array]], list[Array]],
        division: Any,
        inputs: Sequence[tuple[Array, Modes]],
        outputs: Sequence[Modes],
    ) -> list[Array]:
        """Visit each device's boxes of `inputs`. Sum each output over the modes that it lacks."""
        raise NotImplementedError

    def division_of(self, array: Array) -> Any:
        """How `array` is divided among devices, for `on_each_part`."""
        raise NotImplementedError

    def floats(self, values: Any) -> Array:
        """A copy of host values on the device, in the working precision."""
        return self.adopt(np.array(values, dtype=self.precision, order="C"))

    @staticmethod
    def to_numpy(array: Array) -> NDArray[Any]:
        return np.asarray(array)
