import stat
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import assert_blocks, counts, positive

import betatensor as bt


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_keeps_the_permissions(tmp_path, mode):
    fit, path = bt.cp(counts(), 2, max_iter=2), tmp_path / "fit.npz"
    (plain := tmp_path / "plain").touch()
    fit.save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize("failing", [{1}, {2}, {1, 2, 3}, range(1000)])
def test_a_fit_outlives_a_locked_checkpoint(tmp_path, monkeypatch, failing):
    rename, tries = Path.replace, []

    def locked(draft, target):
        tries.append(target)
        if len(tries) in failing:
            raise PermissionError("in use")
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.warns(UserWarning, match="in use.*set checkpoint") as caught:
        fit = bt.cp(counts(), 2, seed=0, max_iter=4, checkpoint=tmp_path / "fit.npz")
    assert len(caught) == 1
    assert_blocks(fit, bt.cp(counts(), 2, seed=0, max_iter=4).blocks)
    if len(tries) in failing:
        assert not list(tmp_path.iterdir())
    else:
        assert_blocks(bt.load(tmp_path / "fit.npz"), fit.blocks)


def test_a_restarted_job_resumes_and_never_leaves_a_worse_fit(tmp_path):
    path = tmp_path / "fit.npz"
    finished = bt.cp(positive(), 3, seed=0, checkpoint=path)

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bt.cp(positive(), 3, seed=1, checkpoint=path, callback=interrupt)
    assert bt.load(path).loss <= finished.loss * (1 + 1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rank": 2}, "another model"),
        ({"beta": 2}, "another loss"),
        ({"ridge": 0.1}, "other penalties"),
        ({"unimodal": 0}, "other shapes"),
        ({"x": positive(seed=9)}, "other data"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(change, cause, tmp_path):
    call = {"x": positive(), "rank": 3, "max_iter": 3, "checkpoint": tmp_path / "fit.npz"}
    saved = bt.cp(**call)
    with pytest.raises(ValueError, match=cause):
        bt.cp(**call | change)
    assert bt.load(call["checkpoint"]).loss == saved.loss


def test_a_checkpoint_does_not_replace_data(tmp_path):
    np.savez(path := tmp_path / "data.npz", x=positive())
    with pytest.raises(ValueError, match="checkpoint"):
        bt.cp(positive(), 2, checkpoint=path)
    np.testing.assert_array_equal(np.load(path)["x"], positive())
