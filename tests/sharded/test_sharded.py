"""Dask arrays, on clusters of worker processes that these tests start on loopback."""

import json
import os
import signal
import warnings

import dask.array as da
import distributed
import numpy as np
import pytest
import sparse
import xarray as xr
from cases import assert_blocks, assert_same_fit, cluster, counts, listed, positive
from distributed.utils import nbytes

import betatensor as bt
from betatensor.cli import main
from betatensor.sharded import cluster as sharded_cluster
from betatensor.sharded import source as sharded_source

SHAPE, UNEVEN = (9, 8, 7), ((4, 0, 5), (1, 7), (3, 4))
OPTIONS = {"seed": 0, "max_iter": 4, "tol": 0}


@pytest.fixture(scope="class")
def client():
    with cluster() as client:
        yield client


def logged_reads(folder):
    """A Dask array, and a function that tells how many chunks have been read."""
    log = folder / "reads"

    def load(block):
        with log.open("a") as stream:
            stream.write(".")
        return block + 1

    x = da.ones(SHAPE, chunks=5).map_blocks(load, meta=np.ones((0, 0, 0)))
    return x, lambda: len(log.read_text())


@pytest.mark.usefixtures("client")
class TestOnACluster:
    @pytest.mark.parametrize("beta", [0.5, 1])
    def test_the_fit_equals_the_one_in_memory(self, model, method, beta):
        x, options = counts(SHAPE) * 1e6, OPTIONS | {"beta": beta, "method": method}
        fit = getattr(bt, model)(da.from_array(x, UNEVEN), 2, threads=2, **options)
        assert_same_fit(fit, getattr(bt, model)(x, 2, **options))

    @pytest.mark.parametrize("beta", [1.5, 2])
    @pytest.mark.parametrize("form", ["dense", "sparse", "sparse layout"])
    def test_missing_cells_and_chunks_with_nothing_in_them(self, form, beta):
        x = counts(SHAPE)
        x[:4, :1, :3], x[4:, :1, :3], x[5, 5, 5] = 0, np.nan, np.nan
        chunked = da.from_array(x, UNEVEN)
        if form == "sparse":
            chunked = chunked.map_blocks(sparse.COO.from_numpy)
        options = OPTIONS | {"beta": beta, "layout": "sparse" if "layout" in form else "auto"}
        assert_same_fit(bt.cp(chunked, 2, **options), bt.cp(x, 2, **OPTIONS, beta=beta))

    def test_xarray_masks_weights_and_checkpoints(self, tmp_path):
        x = xr.DataArray(positive(SHAPE), dims=["a", "b", "c"])
        mask, options = (
            x.values > 1,
            OPTIONS | {"cell_weights": positive((7,)), "extrapolate": "bmme"},
        )
        fit = bt.cp(
            x.chunk(5), 2, mask=da.from_array(mask, 4), checkpoint=tmp_path / "f", **options
        )
        assert_same_fit(bt.load(tmp_path / "f"), bt.cp(x, 2, mask=mask, **options))
        assert list(fit.labels) == ["a", "b", "c"]
        assert fit.score(x.chunk(5)) == pytest.approx(fit.score(x))

    @pytest.mark.parametrize("resident", [True, False])
    def test_chunks_are_read_on_workers_and_once_if_they_fit(self, resident, tmp_path, monkeypatch):
        def load(block):
            with (tmp_path / "reads").open("a") as log:
                print(os.getpid(), file=log)
            return block + 1

        monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 0.5 * resident)
        x = da.ones(SHAPE, chunks=5).map_blocks(load, meta=np.ones((0, 0, 0)))
        assert_same_fit(
            *(bt.cp(data, 2, **OPTIONS, beta=2) for data in (x, np.full(SHAPE, 2.0))), 1e-6
        )
        readers = (tmp_path / "reads").read_text().split()
        assert str(os.getpid()) not in readers
        assert (len(readers) == x.npartitions) == resident

    @pytest.mark.parametrize("name", ["mask", "cell_weights"])
    def test_masks_and_weights_count_towards_the_memory(self, client, name, tmp_path, monkeypatch):
        x, reads = logged_reads(tmp_path)
        memory = sum(w["memory_limit"] for w in client.scheduler_info(-1)["workers"].values())
        monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 1.1 * x.nbytes / memory)
        bt.cp(x, 2, **OPTIONS, **{name: np.ones(SHAPE[-1], bool)})
        assert reads() == x.npartitions
        bt.cp(x, 2, **OPTIONS, **{name: np.ones(SHAPE, bool)})
        assert reads() > 4 * x.npartitions

    def test_chunks_stay_if_the_cluster_grows_during_the_survey(self, tmp_path, monkeypatch):
        x, reads = logged_reads(tmp_path)
        sizes = iter([x.nbytes, 3 * x.nbytes])
        monkeypatch.setattr(sharded_source, "memory_of_workers", lambda client: next(sizes))
        bt.cp(x, 2, **OPTIONS)
        assert reads() == 2 * x.npartitions

    @pytest.mark.parametrize("name", ["mask", "cell_weights", "mask within a Dask mask", "x"])
    def test_arrays_in_memory_are_sent_once(self, client, name, monkeypatch):
        shape, sent, send = (100, 100, 50), [], client._send_to_scheduler
        x, array = da.ones(shape, chunks=(50, 100, 50)), counts(shape) < 2
        options = {name: array}
        if name == "x":
            x, options = da.from_array(array, x.chunks), {}
        elif "Dask" in name:
            options = {"mask": (x > 0) & array}

        def count_bytes(message):
            sent.append(sum(map(nbytes, distributed.protocol.dumps([message]))))
            send(message)

        monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 0)
        monkeypatch.setattr(client, "_send_to_scheduler", count_bytes)
        fit = bt.cp(x, 1, **OPTIONS, **options)
        assert array.nbytes < sum(sent) < 2 * array.nbytes
        computed = {key: np.asarray(value) for key, value in options.items()}
        expected = bt.cp(x.compute(), 1, **OPTIONS, **computed)
        assert fit.loss == pytest.approx(expected.loss, abs=1e-6)

    @pytest.mark.parametrize("resident", [True, False])
    def test_fits_in_a_row_and_nndsvd_find_what_was_sent(self, resident, monkeypatch):
        monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 0.5 * resident)
        x, options = positive(SHAPE), {"mask": counts(SHAPE) < 2, "init": "nndsvd", "max_iter": 2}
        chunked = da.from_array(np.concatenate([x, x]), (5, 8, 7))[: len(x)]
        for _ in range(2):
            assert_same_fit(bt.cp(chunked, 2, **options), bt.cp(x, 2, **options), rtol=1e-7)

    def test_the_graph_does_not_grow_and_sums_repeat_exactly(self, client):
        x, sizes = da.from_array(positive(SHAPE), 3), []

        def count_tasks(*_):
            sizes.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

        options = OPTIONS | {"max_iter": 10}
        first = bt.cp(x, 2, callback=count_tasks, **options)
        assert max(sizes[5:]) <= max(sizes[:2]) + 3 * x.npartitions  # one pass awaits release
        assert_blocks(bt.cp(x, 2, **options), first.blocks, rtol=0)

    def test_faults_are_placed_in_the_whole_tensor(self):
        x = positive(SHAPE)
        x[8, 2, 1] = x[5, 3, 6] = -1
        with pytest.raises(ValueError, match=r"2 negative cells, the first at \(5, 3, 6\)"):
            bt.cp(da.from_array(x, UNEVEN), 2)

    def test_the_command_line(self, client, tmp_path, capsys):
        da.from_array(counts(SHAPE), 5).to_zarr(str(tmp_path / "x.zarr"))
        line = f"fit {tmp_path}/x.zarr --rank 2 --seed 0 --max-iter 4 --json --scheduler"
        with distributed.get_task_stream(client) as stream:
            assert main([*line.split(), client.scheduler.address]) == 0
        assert any("make_pass" in str(task["key"]) for task in stream.data)
        loss = json.loads(capsys.readouterr().out)["loss"]
        assert loss == pytest.approx(bt.cp(counts(SHAPE), 2, **OPTIONS).loss, rel=1e-10)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("resident", [True, False])
def test_a_killed_worker_changes_nothing(resident, monkeypatch):
    monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 0.5 * resident)
    x, killed = da.from_array(positive(SHAPE), 4), []
    with cluster() as client:
        expected = bt.tucker(x, 2, beta=0.5, **OPTIONS)

        def kill_a_worker(number, loss, blocks):
            if number == 2:
                holder, keys = max(client.has_what().items(), key=lambda item: len(item[1]))
                killed.extend(keys)
                os.kill(client.run(os.getpid)[holder], signal.SIGKILL)

        fit = bt.tucker(x, 2, beta=0.5, callback=kill_a_worker, **OPTIONS)
    assert killed
    assert_blocks(fit, expected.blocks, rtol=0)


@pytest.mark.parametrize("resident", [True, False])
def test_an_adaptive_cluster_is_woken_before_its_memory_is_judged(resident, tmp_path, monkeypatch):
    x, reads = logged_reads(tmp_path)
    monkeypatch.setattr(sharded_source, "_MEMORY_SHARE", 0.5 if resident else 1e-15)
    with cluster(n_workers=0, processes=False, protocol="tcp") as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        bt.cp(x, 2, **OPTIONS)
    assert (reads() == x.npartitions) == resident


def test_a_long_wait_for_workers_is_announced_and_goes_on(monkeypatch):
    x, messages = positive(SHAPE), []
    monkeypatch.setattr(sharded_cluster, "_SILENT_SECONDS", 0.01)
    with cluster(n_workers=0, processes=False, protocol="tcp") as client, warnings.catch_warnings():

        def start_a_worker(message, *_):
            messages.append(str(message))
            client.cluster.scale(1)

        warnings.filterwarnings("always", "The Dask cluster")
        warnings.showwarning = start_a_worker
        fit = bt.cp(da.from_array(x, 5), 2, **OPTIONS)
    assert len(messages) == 1
    assert "has no workers yet" in messages[0]
    assert_same_fit(fit, bt.cp(x, 2, **OPTIONS))


def test_without_a_cluster():
    x = counts(SHAPE)
    expected = bt.tucker(x, 2, method="jcomm", **OPTIONS)  # which "auto" means for Tucker on Dask
    assert_same_fit(bt.tucker(da.from_array(x, UNEVEN), 2, **OPTIONS), expected)


@pytest.mark.parametrize(
    "option", [{"backend": "torch"}, {"device": "cuda"}, {"mask": listed(counts(SHAPE))}]
)
def test_options_that_cannot_work_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        bt.cp(da.ones(SHAPE), 2, **option)


def _refusal(call, *arguments, **options):
    with pytest.raises(ValueError, match="must") as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("value", [np.nan, 0.5, 2, -1])
def test_a_chunked_mask_is_refused_as_one_in_memory(value):
    x, mask = positive(SHAPE), np.ones(SHAPE)
    mask[8, 2, 1] = value
    expected = _refusal(bt.cp, x, 2, mask=mask)
    fit = bt.cp(x, 2, **OPTIONS)
    x, mask = da.from_array(x, UNEVEN), da.from_array(mask, 4)
    assert _refusal(bt.cp, x, 2, mask=mask) == expected
    assert _refusal(bt.select_rank, x, [1, 2], mask=mask) == expected
    assert _refusal(fit.score, x, mask=mask) == expected


@pytest.mark.parametrize("value", [np.nan, np.inf, -1, 1j])
def test_chunked_weights_are_refused_as_those_in_memory(value):
    x, weights = positive(SHAPE), positive(SHAPE).astype(type(value * 1.0))
    weights[8, 2, 1] = value
    expected = _refusal(bt.cp, x, 2, cell_weights=weights)
    x, weights = da.from_array(x, UNEVEN), da.from_array(weights, UNEVEN)
    assert _refusal(bt.cp, x, 2, cell_weights=weights) == expected


@pytest.mark.parametrize("form", [np.asarray, sparse.COO.from_numpy])
def test_a_chunked_mask_may_hold_zeros_and_ones(form):
    x, mask = positive(SHAPE), (counts(SHAPE) < 2).astype(float)
    chunked = da.from_array(mask, UNEVEN).map_blocks(form)
    fit = bt.cp(da.from_array(x, UNEVEN), 2, mask=chunked, **OPTIONS)
    assert_same_fit(fit, bt.cp(x, 2, mask=mask == 1, **OPTIONS))
