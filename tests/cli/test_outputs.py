"""A command replaces nothing but an earlier result of its own kind, or an empty file."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cases import counts

import betatensor as bt


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "fit --rank 2 -o a.csv b.csv",  # as `-o *.csv` expands
        "fit x.npy --rank 2 -o x.npy",
        "fit x.npy --rank 2 -o data.npz",
        "fit x.npy --rank 2 --checkpoint data.npz",
        "fit x.npy --rank 2 -o out.png --plot {here}/out.png",
        "assign b.csv --known 0=a.csv -o b.csv",
        "assign b.csv --known 0=a.csv -o notes.csv",
    ],
)
def test_no_users_file_is_replaced(run, line):
    for name in ("a.csv", "b.csv", "notes.csv"):
        Path(name).write_text(f"gene,{name[0]}1,{name[0]}2\nA,1,2\nB,3,4\n")
    np.savez("data.npz", x=counts())
    before = contents()
    status, _, err = run(line.format(here=Path.cwd()))
    assert (status, err.count("\n"), contents()) == (1, 1, before)


def test_an_earlier_fit_and_an_empty_file_are_replaced(run):
    Path("f.npz").touch()
    for rank in (2, 3):
        assert run(f"fit x.npy --rank {rank} -o f.npz")[0] == 0
        assert bt.load("f.npz").factors[0].shape == (6, rank)


def test_a_folder_holds_one_ensemble(run):
    line = "ensemble x.npy --n-starts 2 -o out --ranks"
    assert run(f"{line} 1 2 --seed 0")[0] == 0
    before = contents("out")
    status, _, err = run(f"{line} 2 3")
    assert (status, contents("out")) == (1, before)
    assert "rank-1.npz from another run" in err
    assert run(f"{line} 1 2 3")[0] == 0
    assert sorted(map(str, contents("out"))) == [str(Path(f"out/rank-{n}.npz")) for n in (1, 2, 3)]


def test_a_folder_holds_one_export(run):
    bt.cp(counts(), 2).save("three.npz")
    bt.cp(counts()[0], 2).save("two.npz")
    assert run("export three.npz out")[0] == 0
    before = contents("out")
    assert (run("export two.npz out")[0], contents("out")) == (1, before)


def test_a_full_disk_is_reported_with_the_output_that_was_lost(run, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    status, _, err = run("fit x.npy --rank 2 --max-iter 2 -o f.npz")
    assert status == 1
    assert all(part in err for part in ("f.npz could not be written", "No space", "is lost"))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
def test_sigterm_saves_what_ctrl_c_does(tmp_path):
    np.save(tmp_path / "x.npy", counts())
    line = "fit x.npy --rank 2 --tol 0 --max-iter 100000000 --checkpoint c.npz -o f.npz"
    command = [sys.executable, "-m", "betatensor", *line.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "c.npz").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        assert "The fit so far is in f.npz" in process.communicate(timeout=120)[1]
    assert (process.returncode, bt.load(tmp_path / "f.npz").stop_reason) == (143, "interrupted")
