"""JAX: an iteration is one compiled function, with its loops over tiles inside."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..threads.cores import on_cores
from . import jax_meshes as meshes
from .base import Backend, Function
from .operations import Span, State, Visit, Visited
from .pausing import pausable
from .placement import Array, Modes


class _Stretch(NamedTuple):
    start: Any  # traced
    size: int


@dataclass(frozen=True)
class JaxBackend(Backend):
    users_mesh: Any = None  # where results go, if that is not `device`

    name = "jax"
    xp: ClassVar[Any] = jnp
    compiles = records = True
    narrows_when_unpickled = True

    @classmethod
    def on(cls, precision: str, device: Any) -> Self:
        cls.refuse_traced(jnp.zeros(()))  # under jit, even where the data is a constant
        if isinstance(device, jax.Device) or meshes.is_mesh(device):
            return cls(precision, device)
        if device is None:
            with jax.set_mesh(meshes.NONE):
                return cls(precision, jax.device_put(np.float32(0)).device)
        platform, _, number = str(device).partition(":")
        try:
            return cls(precision, jax.devices(platform)[int(number or 0)])
        except (IndexError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"JAX has no device={device!r}. Choose from {[str(d) for d in jax.devices()]}."
            ) from error

    def for_passes(self) -> Self:
        device = meshes.automatic(self.device)
        return self if device == self.device else type(self)(self.precision, device, self.device)

    def handed_back(self, array: Array) -> Array:
        return array if self.users_mesh is None else jax.device_put(array, self.users_mesh)

    @staticmethod
    def device_of(array: Array) -> Any:
        return meshes.device_of(array)

    @staticmethod
    def is_traced(array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    @property
    def first_device(self) -> Any:
        return meshes.members(self.device)[0]

    @property
    def portable_device(self) -> Any:
        device = self.first_device
        return f"{device.platform}:{jax.devices(device.platform).index(device)}"

    @property
    def is_remote(self) -> bool:
        return meshes.is_mesh(self.device) or self.device.platform != "cpu"

    @property
    def is_accelerator(self) -> bool:
        return self.device is not None and self.first_device.platform != "cpu"

    @property
    def _cached_cells(self) -> int:
        return 2**17

    def _free_bytes(self) -> int | None:
        reports = [device.memory_stats() or {} for device in meshes.members(self.device)]
        if not all("bytes_limit" in report for report in reports):
            return None
        return min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        with on_cores(threads), pausable(_arithmetic):
            yield

    def jit(self, function: Function) -> Function:
        def compiled(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            arrays = [leaf if isinstance(leaf, jax.Array) else None for leaf in leaves]
            settings = tuple(None if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
            mesh = self.device if meshes.is_mesh(self.device) else None
            return _jitted(function, structure, settings, mesh)(arrays)

        return cast(Function, compiled)

    def adopt(self, array: NDArray[Any]) -> Array:
        return self.place(array)

    def place(self, array: Array, like: Array | None = None) -> Array:
        if not isinstance(array, jax.Array):
            array = np.asarray(array, array.dtype.newbyteorder("="))
        like = array if like is None else like
        return jax.device_put(array, meshes.sharding_for(self.device, array.shape, like))

    @staticmethod
    def parts(array: Array) -> list[tuple[tuple[int, ...], Array]]:
        distinct = (shard for shard in array.addressable_shards if shard.replica_id == 0)
        return [(tuple(span.start or 0 for span in shard.index), shard.data) for shard in distinct]

    @staticmethod
    def part_on(array: Array, device: Any) -> Array:
        return next(shard.data for shard in array.addressable_shards if shard.device == device)

    @staticmethod
    def part_shape(array: Array) -> tuple[int, ...] | None:
        return array.sharding.shard_shape(array.shape) if len(array.devices()) > 1 else None

    def division_of(self, array: Array) -> Any:
        return meshes.division_of(array)

    def on_each_part(
        self,
        visit: Callable[[Backend, list[Array]], list[Array]],
        division: Any,
        inputs: Sequence[tuple[Array, Modes]],
        outputs: Sequence[Modes],
    ) -> list[Array]:
        wherever = functools.partial(visit, type(self)(self.precision))
        return meshes.on_each_part(self.device, wherever, division, inputs, outputs)

    def window(self, array: Array, *spans: Span) -> Array:
        for axis, span in enumerate(spans):
            if isinstance(span, _Stretch):
                array = jax.lax.dynamic_slice_in_dim(array, span.start, span.size, axis)
        return array

    def sweep(self, length: int, step: int, visit: Visit) -> Visited:
        def join(wholes: Any, pieces: Any, span: _Stretch) -> list[Array]:
            place = jax.lax.dynamic_update_slice_in_dim
            return [place(a, b, span.start, -1) for a, b in zip(wholes, pieces, strict=True)]

        def advance(so_far: Visited | None, span: _Stretch) -> Visited:
            pieces, terms = visit(span)
            if so_far is None:
                wholes = [jnp.zeros_like(p, shape=(*p.shape[:-1], length)) for p in pieces]
                return join(wholes, pieces, span), list(terms)
            totals = [a + b for a, b in zip(so_far[1], terms, strict=True)]
            return join(so_far[0], pieces, span), totals

        return _fold(length, step, advance, None)

    def repeat(self, count: int, advance: Callable[[Any, State], State], state: State) -> State:
        return jax.lax.fori_loop(0, count, advance, state)

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        # The callback runs outside the fit's settings, where float64 would be narrowed.
        bits = [jax.lax.bitcast_convert_type(a.astype(self.dtype), jnp.uint32) for a in arrays]
        shapes = [array.shape for array in arrays]

        @np.errstate(all="ignore")
        def call(*words: Array) -> NDArray[np.uint32]:
            floats = (np.asarray(part).ravel().view(self.precision).astype("f8") for part in words)
            result = function(*map(np.reshape, floats, shapes)).astype(self.precision)
            return result.ravel().view(np.uint32).reshape(words[0].shape)

        result = jax.pure_callback(call, jax.ShapeDtypeStruct(bits[0].shape, jnp.uint32), *bits)
        return jax.lax.bitcast_convert_type(result, self.dtype)

    def with_row(self, matrix: Array, row: Any, values: Array) -> Array:
        return matrix.at[row].set(values)

    def picked(self, array: Array, positions: tuple[int, ...], axis: int) -> Array:
        return jnp.take(array, np.array(positions), axis=axis, mode="clip")

    def take_rows(self, table: Array, index: Array) -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def row_dots(self, a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=1)

    def scatter_rows(
        self, length: int, index: Array, weights: Array, table: Array, source: Array | None
    ) -> Array:
        def advance(total: Array, span: _Stretch) -> Array:
            if source is None:
                rows = self.window(table, span)
            else:
                rows = self.take_rows(table, self.window(source, span))
            rows *= self.window(weights, span)[:, None]
            return total.at[self.window(index, span)].add(rows, mode="promise_in_bounds")

        step = max(1, self.tile_cells // table.shape[1])
        return _fold(len(index), step, advance, jnp.zeros((length, table.shape[1]), table.dtype))


@contextmanager
def _arithmetic() -> Iterator[None]:
    with (
        jax.enable_x64(True),  # losses are added in float64 at either precision
        jax.default_matmul_precision("highest"),  # GPUs default to coarser products
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.set_mesh(meshes.NONE),  # arrays say for themselves where they lie
    ):
        yield


def _fold(length: int, step: int, advance: Callable[[Any, _Stretch], Any], state: Any) -> Any:
    """A compiled loop needs equal spans, so the ragged one goes first, outside it."""
    loops = max(length - 1, 0) // step
    ragged = length - loops * step
    state = advance(state, _Stretch(0, ragged))
    if not loops:
        return state
    return jax.lax.fori_loop(
        0, loops, lambda i, state: advance(state, _Stretch(ragged + i * step, step)), state
    )


@functools.lru_cache(maxsize=64)
def _jitted(
    function: Callable[..., Any], structure: Any, settings: tuple[Any, ...], mesh: Any
) -> Any:
    def betatensor_pass(arrays: list[Array]) -> Any:
        leaves = [b if a is None else a for a, b in zip(arrays, settings, strict=True)]
        return function(*jax.tree.unflatten(structure, leaves))

    # Results that XLA left divided would come back as arguments, and compile it again.
    return jax.jit(betatensor_pass, out_shardings=mesh)
