"""Apple's GPUs, which have no float64. CPU tensors stand in for theirs."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from cases import assert_same_fit, counts, listed, planted, positive

import betatensor as bt

pytestmark = [pytest.mark.only("torch"), pytest.mark.usefixtures("prices_of_a_cpu")]

ON_MPS = {"backend": "torch", "device": "mps"}
SHORT = {"seed": 0, "max_iter": 4, "tol": 0}


@pytest.fixture(autouse=True)
def mps(monkeypatch):
    import stand_ins
    import torch

    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 2**33)
    monkeypatch.setattr(torch.mps, "current_allocated_memory", lambda: 0)
    with stand_ins.Mps():
        yield stand_ins.Mps


def place_of(array):
    return array.device.type, str(array.dtype)


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("stored", ["float64", "int64", "uint16", "uint32", "uint64"])
def test_any_type_is_fitted_in_float32(stored, form):
    x, weights = counts().astype(stored), (1 + counts(seed=3)).astype(stored)
    fit = bt.cp(form(x), 2, cell_weights=weights, **ON_MPS, **SHORT)
    assert set(map(place_of, fit.blocks)) == {("mps", "torch.float32")}
    assert_same_fit(fit, bt.cp(x, 2, cell_weights=weights, **SHORT), rtol=1e-4)


def test_so_it_is_in_every_call():
    x = counts(mean=3.0)
    amounts = bt.cp(x, 2, **SHORT).transform(x, max_iter=3, **ON_MPS)
    ensemble = bt.ensemble(x, 2, resample="counts", n_starts=2, **ON_MPS, **SHORT)
    places = {place_of(amounts), place_of(ensemble[2].consensus.blocks[0])}
    assert places == {("mps", "torch.float32")}
    found, expected = (bt.select_rank(x, [1, 2], **SHORT, **where) for where in (ON_MPS, {}))
    np.testing.assert_allclose(found.held_out_loss, expected.held_out_loss, rtol=1e-3)


def test_float64_by_name_is_refused():
    with pytest.raises(ValueError, match=r"cannot use float64 on device='mps'.*another dtype"):
        bt.cp(counts(), 2, dtype="float64", **ON_MPS)


def test_a_list_of_tensors_is_fitted_where_they_lie():
    import torch

    x = positive().astype(np.float32)
    slices = [torch.from_numpy(matrix).to("mps") for matrix in x]
    for given in (slices, [list(matrix) for matrix in slices]):
        fit = bt.cp(given, 2, **SHORT)
        assert fit.blocks[0].device.type == "mps"
        assert_same_fit(fit, bt.cp(x, 2, **SHORT), rtol=1e-4)
    assert_same_fit(bt.cp([x[0], *slices[1:]], 2, **SHORT), bt.cp(x, 2, **SHORT), rtol=0)
    with pytest.raises(ValueError, match="not a rectangular array"):
        bt.cp([slices[0], slices[1][1:]], 2)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("shape", [(20, 15, 10), (70, 60, 50)])
def test_the_loss_of_large_sparse_counts_does_not_cancel(beta, shape, rng):
    means, start = planted(shape, 2, rng)
    x = rng.poisson(6e4 * means / means.mean()).astype(float)
    start[0] *= 6e4 / means.mean()
    fit = bt.cp(listed(x), 2, beta=beta, init=start, max_iter=2, **ON_MPS)
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), beta), rel=1e-4)


def test_the_threads_of_a_pool_take_turns(mps):
    class Watching(mps):
        """Each call waits a little for a second thread, which then breaks in."""

        def __torch_function__(self, function, *rest):
            if getattr(function, "__name__", "") == "log2":
                try:
                    meeting.wait(0.02)
                    overlaps.append(function)
                except threading.BrokenBarrierError:
                    meeting.reset()
                threads.add(threading.get_ident())
            return super().__torch_function__(function, *rest)

    meeting, overlaps, threads = threading.Barrier(2), [], set()
    with ThreadPoolExecutor(2, initializer=lambda: Watching().__enter__()) as pool:
        bt.ensemble(counts(), 2, n_starts=4, executor=pool, **ON_MPS, **SHORT)
    assert (len(threads), overlaps) == (2, [])
