"""JAX arrays that lie on several devices.

A backend's device is then a sharding that repeats an array on all of them, as the blocks are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .placement import Array, Modes

Division = tuple[tuple[Any, ...], ...]  # for each mode, the mesh's axes that it is split over

NONE = Mesh(np.empty((), object), ())  # before JAX 0.10, `set_mesh` does not take None


def device_of(array: Array) -> Any:
    """All its devices as one; or the first, if its sharding is of no use to us."""
    if not array.is_fully_addressable:
        raise ValueError(
            "A JAX array lies partly in other processes, and a fit runs in one. Gather it with "
            "jax.experimental.multihost_utils.process_allgather, or use Dask."
        )
    if len(array.devices()) == 1 or not isinstance(array.sharding, NamedSharding):
        return min(array.devices(), key=lambda device: device.id)
    return NamedSharding(array.sharding.mesh, PartitionSpec())


def automatic(device: Any) -> Any:
    """Without explicit axes, which would ask for the sharding of each reshape and contraction."""
    if not is_mesh(device):
        return device
    names = device.mesh.axis_names
    mesh = Mesh(device.mesh.devices, names, (AxisType.Auto,) * len(names))
    return NamedSharding(mesh, PartitionSpec())


def is_mesh(device: Any) -> bool:
    return isinstance(device, NamedSharding) and device.spec == PartitionSpec()


def members(device: Any) -> list[Any]:
    return list(device.mesh.devices.flat) if is_mesh(device) else [device]


def division_of(array: Array) -> Division:
    entries = [*array.sharding.spec, *[None] * array.ndim][: array.ndim]
    return tuple(() if e is None else e if isinstance(e, tuple) else (e,) for e in entries)


def sharding_for(device: Any, shape: Sequence[int], like: Array) -> Any:
    """Where an array that broadcasts to `like` belongs."""
    if not (is_mesh(device) and isinstance(like, jax.Array)):
        return device
    if automatic(device_of(like)) != automatic(device):
        return device
    modes = [mode if length > 1 else None for mode, length in enumerate(shape)]
    return NamedSharding(device.mesh, _spec(division_of(like), modes))


def on_each_part(
    device: Any,
    visit: Callable[[list[Array]], list[Array]],
    division: Division,
    inputs: Sequence[tuple[Array, Modes]],
    outputs: Sequence[Modes],
) -> list[Array]:
    def summed(*parts: Array) -> list[Array]:
        sums = []
        for result, modes in zip(visit(list(parts)), outputs, strict=True):
            lacking = (axes for mode, axes in enumerate(division) if mode not in modes)
            sums.append(jax.lax.psum(result, sum(lacking, ())))
        return sums

    mapped = jax.shard_map(
        summed,
        mesh=device.mesh,
        in_specs=tuple(_spec(division, modes) for _, modes in inputs),
        out_specs=[_spec(division, modes) for modes in outputs],
        check_vma=False,  # the loops over tiles start from constants, and end with parts
    )
    return mapped(*(array for array, _ in inputs))


def _spec(division: Division, modes: Modes) -> Any:
    return PartitionSpec(*(None if mode is None else division[mode] or None for mode in modes))
