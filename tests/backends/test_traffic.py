"""What crosses between the host and a device, counted in bytes. A CPU plays the device."""

import dataclasses
import types

import numpy as np
import pytest
import strict
from cases import assert_same_fit, counts, listed, positive

import betatensor as bt
from betatensor.backends import backend_class
from betatensor.layouts import building

SHAPE = (60, 50, 40)
CELLS = np.prod(SHAPE)
LITTLE = CELLS // 2  # bytes: the blocks and the summaries, but not one byte for each cell
pytestmark = pytest.mark.usefixtures("prices_of_a_cpu")

SHORT = {"seed": 0, "max_iter": 3}


@dataclasses.dataclass
class Device:
    backend: object
    up: int = 0
    down: int = 0

    def put(self, *arrays):
        with self.backend.session():
            placed = [self.backend.adopt(np.array(array)) for array in arrays]
        self.up = self.down = 0
        return placed

    def host(self, fit):
        parts = tuple(map(self.backend.to_numpy, fit._parts))
        return dataclasses.replace(fit, _parts=parts)


@pytest.fixture
def device(backend, monkeypatch):
    """For NumPy's tests it is array_api_strict's second device."""
    if backend == "numpy":
        strict.install(monkeypatch)
        kind, place = strict.StrictBackend, strict.SECOND
    else:
        kind, place = backend_class(backend), None
        monkeypatch.setattr(kind, "is_remote", True)
        monkeypatch.setattr(kind, "shares_host_memory", False)
    device = Device(kind.on("float64", place))
    entry = "place" if backend == "jax" else "adopt"
    upload, download = getattr(kind, entry), kind.to_numpy

    def counted_upload(self, array, *like, **named):
        device.up += array.nbytes if isinstance(array, np.ndarray) else 0
        return upload(self, array, *like, **named)

    def counted_download(array):
        host = download(array)
        device.down += host.nbytes
        return host

    monkeypatch.setattr(kind, entry, counted_upload)
    monkeypatch.setattr(kind, "to_numpy", staticmethod(counted_download))
    return device


def awkward_data():
    x, mask = counts(SHAPE, mean=0.05).astype(np.uint8), counts(SHAPE, seed=5) < 2
    return x, mask, positive(SHAPE).astype(np.float32)


def test_data_masks_and_weights_stay_on_their_device(device):
    arrays = awkward_data()
    x, mask, weights = device.put(*arrays)
    options = {"beta": 0.5, "init": "nndsvd", **SHORT}
    fit = bt.cp(x, 2, mask=mask, cell_weights=weights, **options)
    score = fit.score(x, mask, cell_weights=weights)
    by_slice = fit.slice_losses(x, 1, mask=mask, cell_weights=weights)
    assert device.up < LITTLE > device.down

    expected = bt.cp(arrays[0], 2, mask=arrays[1], cell_weights=arrays[2], **options)
    assert_same_fit(device.host(fit), expected)
    assert (score, by_slice.sum()) == pytest.approx((expected.mean_loss, expected.loss))


def test_a_count_out_of_reach_is_found_on_the_device(device):
    old = counts(SHAPE, mean=3.0)
    old[:, 0] = 0
    new = old.copy()
    new[0, 0, 0] = 1
    fit = bt.cp(*device.put(old), 2, beta=0.5, seed=0, max_iter=20)
    [x] = device.put(new)
    with pytest.warns(UserWarning, match="nearly zero at 1 positive cell"):
        fit.transform(x, max_iter=2)
    assert device.up < LITTLE > device.down


def test_host_data_goes_up_once_and_in_its_own_type(device, monkeypatch):
    x, mask, weights = awkward_data()
    kind = type(device.backend)
    monkeypatch.setattr("betatensor.problem.dataset.backend_class", lambda name: kind)
    options = {"device": device.backend.device, "n_starts": 2, **SHORT}
    bt.cp(x, 2, mask=mask, cell_weights=weights, **options)
    assert 0 <= device.up - (x.nbytes + mask.nbytes + weights.nbytes) < LITTLE

    device.up = 0
    bt.select_rank(x, [1, 2, 3], **options)
    assert 0 <= device.up - (x.nbytes + 2 * CELLS) < LITTLE  # and the two parts of the split


def test_selecting_a_rank_sends_only_the_split(device):
    data = positive(SHAPE)
    [x] = device.put(data)
    found = bt.select_rank(x, [1, 2], beta=2, n_starts=1, **SHORT)
    assert device.up - CELLS < LITTLE > device.down
    expected = bt.select_rank(data, [1, 2], beta=2, n_starts=1, **SHORT)
    np.testing.assert_allclose(found.held_out_loss, expected.held_out_loss)
    np.testing.assert_allclose(found.core_consistency, expected.core_consistency)


@pytest.mark.parametrize("resample", ["counts", "halves"])
def test_data_comes_down_once_for_all_its_resamples(device, resample):
    data = counts(SHAPE, mean=3.0)
    found = bt.ensemble(*device.put(data), 2, resample=resample, n_starts=4, **SHORT)
    assert 0 <= device.down - data.nbytes < 2 * LITTLE
    expected = bt.ensemble(data, 2, resample=resample, n_starts=4, **SHORT)
    assert_same_fit(device.host(found[2].fits[3]), expected[2].fits[3])


def test_faults_are_named_as_on_the_host(device):
    x = positive()
    x[1, 2, 3] = x[4, 0, 0] = -1
    with pytest.raises(ValueError, match=r"2 negative cells, the first at \(1, 2, 3\)"):
        bt.cp(*device.put(x), 2)
    good, halves, negative = device.put(positive(), np.full(4, 0.5), -np.ones(4))
    with pytest.raises(ValueError, match="only True and False"):
        bt.cp(good, 2, mask=halves)
    with pytest.raises(ValueError, match="from -1 to -1"):
        bt.cp(good, 2, cell_weights=negative)
    x = positive()
    x[:, 3] = np.nan
    with pytest.warns(UserWarning, match="slice 3 of mode 1"):
        bt.cp(*device.put(x), 2, max_iter=0)


def test_arrays_in_different_places_meet(device):
    x, mask = counts(), counts(seed=5) < 2
    expected = bt.cp(x, 2, mask=mask, **SHORT)
    remote_x, remote_mask = device.put(x, mask)
    assert_same_fit(bt.cp(x, 2, mask=remote_mask, **SHORT), expected)
    assert_same_fit(bt.cp(listed(x), 2, mask=remote_mask, **SHORT), expected)
    assert_same_fit(bt.cp(remote_x, 2, mask=remote_mask, backend="numpy", **SHORT), expected)
    assert_same_fit(device.host(bt.cp(remote_x, 2, mask=mask, **SHORT)), expected)
    assert bt.beta_divergence(remote_x, x + 1, 1) == bt.beta_divergence(x, x + 1, 1)


def test_tiles_shrink_with_the_free_memory(monkeypatch):
    strict.install(monkeypatch)
    x, tiles, tile_shape = positive((400, 30, 30)), [], building.tile_shape
    monkeypatch.setattr(
        building, "tile_shape", lambda *both: tiles.append(tile_shape(*both)) or tiles[-1]
    )
    for free in (2**34, 2**24):
        monkeypatch.setattr(strict.StrictBackend, "_free_bytes", lambda self, free=free: free)
        bt.cp(strict.StrictBackend.xp.asarray(x, device=strict.SECOND), 2, max_iter=0)
    roomy, tight = map(np.prod, tiles)
    assert roomy == x.size
    assert 8 * tight * x.itemsize <= 2**24 / 2


@pytest.mark.only("torch")
def test_torch_counts_its_own_spare_memory_as_free(monkeypatch):
    import torch

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**27, 2**35))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2**33)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**33 - 2**27)
    assert backend_class("torch")("float32", torch.device("cuda:0"))._free_bytes() == 2**28


@pytest.mark.only("jax")
def test_jax_reads_its_free_memory():
    stats = {"bytes_limit": 2**30, "bytes_in_use": 2**30 - 2**28}
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    assert backend_class("jax")("float32", gpu).tile_cells == 2**21


@pytest.mark.only("torch")
@pytest.mark.parametrize("dtype", ["float16", "uint16", "int64", "bool"])
def test_torch_converts_any_type_tile_by_tile(dtype):
    x = (counts() * (1 if dtype == "bool" else 9000)).astype(dtype)
    options = {"dtype": "float32", "fuse": False, **SHORT}
    assert_same_fit(bt.cp(x, 2, backend="torch", **options), bt.cp(x, 2, **options), rtol=1e-5)
