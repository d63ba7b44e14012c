import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from cases import assert_blocks, positive

import betatensor as bt

VERSION_1 = Path(__file__).parents[2] / "data/fit_version_1.npz"


def test_a_fit_comes_back_whole(model, backend, tmp_path):
    labels = {
        "site": np.array(["007", "NA", "=1+1", "é", "e", ""], object),
        "day": pd.date_range("2020-02-27", periods=5),
        "band": [0.5, 1, 2, 4],
    }
    x = xr.DataArray(positive().astype(np.float32), labels)
    options = {"beta": 0, "floor": 0.5, "n_starts": 2, "max_iter": 4, "backend": backend}
    fit = getattr(bt, model)(x, 2, **options).normalized()
    fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    loaded = bt.load(tmp_path / "fit")
    assert_blocks(loaded, fit.blocks, rtol=0)
    assert all(type(block) is np.ndarray and block.dtype == np.float32 for block in loaded.blocks)
    for name in (
        "beta",
        "loss",
        "mean_loss",
        "n_iter",
        "stop_reason",
        "subscripts",
        "start_losses",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fit, name))
    np.testing.assert_array_equal(loaded.history.time, fit.history.time)
    assert list(loaded.labels) == list(labels)
    assert all(map(np.array_equal, loaded.labels.values(), labels.values()))
    assert loaded.score(x) == pytest.approx(fit.mean_loss, rel=1e-4)  # needs the floor


def test_version_1_still_opens():
    fit = bt.load(VERSION_1)
    x = np.maximum(np.arange(24.0).reshape(2, 3, 4), 0.5)
    assert (fit.subscripts, fit.beta, fit.n_iter, fit.stop_reason) == (
        "ir,jr,kr->ijk",
        0.5,
        5,
        "max_iter",
    )
    assert {name: labels.tolist() for name, labels in fit.labels.items()} == {
        "site": ["north", "007"],
        "year": [2001, 2002, 2003],
        "band": [0.5, 1.0, 2.0, 4.0],
    }
    assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), 0.5))
    assert fit.loss == min(fit.start_losses) == pytest.approx(24 * fit.score(np.floor(x)))
    assert fit.weights.sum() == pytest.approx(fit.reconstruct().sum())
    assert (fit.alpha, fit.method, fit.objective) == (1, None, fit.loss)


def test_version_2_still_opens():
    fit, x = bt.load(VERSION_1.with_name("fit_version_2.npz")), np.arange(24.0).reshape(2, 3, 4)
    assert (fit.alpha, fit.beta, fit.method) == (0.5, 1, "bcomm")
    assert fit.loss == pytest.approx(
        oracle.alpha_cell_losses(x, oracle.model_of(fit), 0.5, 1).sum()
    )
    assert fit.objective > 2 * fit.loss
    np.testing.assert_allclose(fit.transform(x, 2, tol=1e-12), fit.factors[2], atol=1e-3)


def test_version_3_still_opens():
    fit = bt.load(VERSION_1.with_name("fit_version_3.npz"))
    assert fit.labels["site"].tolist() == ["north", "é" * 3, "007"]
    assert fit.loss == pytest.approx(
        oracle.loss(np.arange(1.0, 7).reshape(3, 2), oracle.model_of(fit), 1)
    )
    assert fit.component_names == ["=é", "1"]
    np.testing.assert_array_equal(fit.factors[0][:, 0], [1e-9, 0, 2])
    np.testing.assert_array_equal(fit.pruned(0.01).factors[0][:, 0], [1e-9, 0, 2])


def test_version_4_still_opens():
    """Its modes are signed, unimodal, simplex and smooth, in that order, and `huber` is 1.5."""
    fit = bt.load(VERSION_1.with_name("fit_version_4.npz"))
    x = np.arange(120.0).reshape(2, 3, 4, 5) % 7 - 1
    gaps = np.abs(x - oracle.model_of(fit))
    assert fit.loss == pytest.approx(np.where(gaps < 1.5, gaps**2 / 2, 1.5 * (gaps - 0.75)).sum())
    assert fit.score(x) == pytest.approx(fit.loss / x.size)
    assert fit.objective > fit.loss
    shares = fit.transform(3 * x, 2)
    assert shares.min() >= 0
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert fit.transform(-x, 0).min() < 0


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_version_has_numbered_components_and_saves_again(version, tmp_path):
    fit = bt.load(VERSION_1.with_name(f"fit_version_{version}.npz"))
    fit.pruned().save(tmp_path / "fit.npz")
    assert fit.component_names == bt.load(tmp_path / "fit.npz").component_names == ["0", "1"]


def test_names_and_fixed_entries_come_back(tmp_path):
    known = pd.DataFrame(1e-12 * positive((6, 2)), columns=["0", 'é"\0\n'])
    init = {0: known, 2: positive((4, 3))}
    fit = bt.cp(positive(), 3, init=init, fixed=[0, 2], seed=0, max_iter=0).normalized()
    fit.save(tmp_path / "fit.npz")
    loaded = bt.load(tmp_path / "fit.npz")
    assert loaded.component_names == fit.component_names
    assert set(known) < set(loaded.component_names)
    assert_blocks(loaded.pruned(0.9), fit.pruned(0.9).blocks, rtol=0)
    assert loaded.pruned(0.9).factors[2].all()


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"component_names": ["a"]}, {}),
        ({"component_names": "ab"}, {}),
        ({"component_names": ["a", "a"]}, {}),
        ({"component_names": ["a", 1]}, {}),
        ({"fixed": [0, 1]}, {}),
        ({"fixed": [2]}, {"fixed_2": True}),
        ({"fixed": None}, {}),
        ({}, {"fixed_0": np.ones((3, 2))}),
        ({}, {"fixed_0": np.ones(2, bool)}),
    ],
)
def test_impossible_names_or_fixed_entries_are_damage(header, arrays, tmp_path):
    with np.load(VERSION_1.with_name("fit_version_3.npz")) as archive:
        changed = json.dumps(json.loads(archive["header"].item()) | header)
        np.savez(tmp_path / "fit.npz", **dict(archive) | arrays | {"header": changed})
    with pytest.raises(ValueError, match=r"is damaged.*(component_names|fixed)"):
        bt.load(tmp_path / "fit.npz")


def test_one_long_label_pads_no_other(tmp_path):
    names = ["é" * 2000, *(f"gene {number}" for number in range(5000))]
    frame = pd.DataFrame({"x": 1.0, "y": 2.0}, pd.Index(names, name="gene"))
    frame.to_csv(tmp_path / "x.csv")
    for x in (frame, bt.read(tmp_path / "x.csv")):
        fit = bt.cp(x, 1, max_iter=2)
        fit.save(tmp_path / "fit.npz")
        loaded = bt.load(tmp_path / "fit.npz")
        assert loaded.to_frames()["gene"].index.tolist() == names
        sizes = fit.labels["gene"].nbytes, (tmp_path / "fit.npz").stat().st_size
        assert max(sizes) < 4 * len("".join(names))
        assert loaded.score(x.iloc[::-1] if x is frame else x) == pytest.approx(fit.score(x))


@pytest.mark.parametrize(
    "change",
    [
        {"n_observed": 0},
        {"n_observed": 10**400},
        {"beta": 10**400},
        {"beta": np.nan},
        {"floor": "a"},
        {"eps": -1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_impossible_header_is_damage(change, tmp_path):
    with np.load(VERSION_1) as archive:
        header = json.dumps(json.loads(archive["header"].item()) | change)
        np.savez(tmp_path / "fit.npz", **dict(archive) | {"header": header})
    with pytest.raises(ValueError, match="is damaged"):
        bt.load(tmp_path / "fit.npz")


def test_penalties_and_the_method_come_back(model, tmp_path):
    fit = getattr(bt, model)(positive(), 2, beta=2, l1={1: 0.1}, ridge=0.2, seed=0, max_iter=4)
    fit.save(tmp_path / "fit.npz")
    loaded = bt.load(tmp_path / "fit.npz")
    assert loaded.method == "hals"
    np.testing.assert_array_equal(loaded.history.objective, fit.history.objective)
    np.testing.assert_array_equal(loaded.transform(positive(), 1), fit.transform(positive(), 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"betatensor_format": 99}, "newer format version 99.*Upgrade"),
        ({"betatensor_format": None}, "not a saved fit"),
        ({"block_1": None}, "damaged.*block_1"),
        ({"block_1": np.ones((2, 2))}, "damaged.*block_1 has shape"),
        ({"block_1": np.full((3, 2), np.nan)}, "damaged.*finite"),
        ({"header": "{"}, "damaged"),
        ({"labels_0": np.array([print, 1], object)}, "pickle"),
    ],
)
def test_a_changed_file_is_refused(change, message, tmp_path):
    with np.load(VERSION_1) as archive:
        arrays = {
            key: value for key, value in (dict(archive) | change).items() if value is not None
        }
    np.savez(tmp_path / "fit.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        bt.load(tmp_path / "fit.npz")


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole, original, refusals = VERSION_1.read_bytes(), bt.load(VERSION_1), 0
    for at in range(0, len(whole), 7):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            (tmp_path / "fit.npz").write_bytes(damaged)
            try:
                fit = bt.load(tmp_path / "fit.npz")
            except ValueError:
                refusals += 1
            else:
                assert_blocks(fit, original.blocks, rtol=0)
    assert refusals > len(whole) // 7


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(stream, **arrays):
        stream.write(b"half")
        raise OSError("the disk is full")

    fit = bt.load(VERSION_1)
    fit.save(tmp_path / "fit.npz")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="full"):
        fit.save(tmp_path / "fit.npz")
    assert [bt.load(path).loss for path in tmp_path.iterdir()] == [fit.loss]


def test_an_interrupt_writes_the_checkpoint_and_goes_on(decompose, tmp_path):
    def interrupt(number, loss, blocks):
        if number == 5:
            raise KeyboardInterrupt

    path, options = tmp_path / "fit.npz", {"extrapolate": "none"}
    with pytest.raises(KeyboardInterrupt):
        decompose(positive(), checkpoint=path, callback=interrupt, **options)
    assert (bt.load(path).n_iter, bt.load(path).stop_reason) == (5, "interrupted")
    decompose(positive(), init=bt.load(path), checkpoint=path, max_iter=7, **options)
    assert_blocks(bt.load(path), decompose(positive(), **options).blocks)


def test_a_fit_that_overflows_leaves_the_checkpoint_alone(tmp_path):
    fit = bt.cp(positive(), 2, max_iter=2, checkpoint=tmp_path / "fit.npz")
    with pytest.raises(FloatingPointError):
        bt.cp(positive() * 1e200, 2, beta=2, init=fit, checkpoint=tmp_path / "fit.npz")
    assert bt.load(tmp_path / "fit.npz").loss == fit.loss


def test_an_unwritable_checkpoint_is_refused_first(tmp_path):
    for path in (tmp_path, tmp_path / "absent/fit.npz"):
        with pytest.raises(ValueError, match=r"^checkpoint"):
            bt.cp(np.zeros((2, 2)), 1, checkpoint=path)


WRITING_WITHOUT_PAUSE = """
import sys, numpy as np, betatensor as bt
bt.fit.checkpoint._LEAST_SECONDS_APART = bt.fit.checkpoint._WORK_PER_WRITE = 0
bt.cp(np.arange(6e4).reshape(3, -1), 20, tol=0, max_iter=10**4, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("delay", [0, 0.013, 0.11])
def test_a_checkpoint_survives_a_kill(tmp_path, delay):
    path = tmp_path / "fit.npz"
    with subprocess.Popen([sys.executable, "-c", WRITING_WITHOUT_PAUSE, path]) as process:
        try:
            while process.poll() is None and not (path.exists() and list(tmp_path.glob(".*"))):
                time.sleep(0.001)
            time.sleep(delay)
        finally:
            process.kill()
    fit = bt.load(path)
    assert (process.returncode, fit.stop_reason) == (-signal.SIGKILL, "unfinished")
    assert fit.loss == pytest.approx(
        oracle.loss(np.arange(6e4).reshape(3, -1), fit.reconstruct(), 1)
    )
