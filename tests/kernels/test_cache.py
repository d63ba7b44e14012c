"""Compiled code on disk: it spares the next process the work, and can do nothing else."""

import os
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import need_kernels, output_of, peak_bytes

import betatensor as bt
from betatensor.divergence import Divergence
from betatensor.layouts.formulas import DenseFormula

pytest.importorskip("llvmlite")
from betatensor.kernels.language.tracing import TracingBackend
from betatensor.kernels.running import cache, cache_key, compiler, object_code, probe

KEY, OTHER_KEY = "a" * 64, "b" * 64
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    need_kernels()
    monkeypatch.setenv("BETATENSOR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Runs the probe as a new process would, and says whether that took a compilation."""
    calls, original = [], object_code.emitted
    monkeypatch.setattr(object_code, "emitted", lambda *a: calls.append(a) or original(*a))
    monkeypatch.setattr(compiler, "_compiled", compiler._compiled.__wrapped__)
    monkeypatch.setattr(cache_key, "_source_digest", lambda: "unchanged")

    def run():
        calls.clear()
        monkeypatch.setattr(compiler, "_alive", {})
        probe.check_host()  # which raises at a wrong answer
        return bool(calls)

    return run


FITS = """
import sys, numpy as np, betatensor as bt
if "without-ir" in sys.argv:
    import llvmlite.ir
    llvmlite.ir.Module = None
x = np.random.default_rng(0).poisson(1.0, (30, 8, 7))
for layout in ("dense", "sparse"):
    fit = bt.cp(x, 2, layout=layout, fuse=True, seed=0, max_iter=2, threads=2)
    print(fit.history.loss.tolist(), [block.tolist() for block in fit.blocks])
"""


def test_a_later_process_generates_nothing_and_gets_the_same_fit():
    with ThreadPoolExecutor(2) as pool:  # these two write the same files at the same time
        first, second = pool.map(output_of, [FITS] * 2)
    assert first == second == output_of(FITS, "without-ir")


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content + b"\0",
        lambda content: content[:200] + bytes([content[200] ^ 1]) + content[201:],
    ],
    ids=["empty", "short", "long", "one bit"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, folder, compiles):
    assert compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_file_serves_only_its_own_key(folder):
    cache.write(KEY, b"code")
    shutil.copy(folder / f"{KEY}.kernel", folder / f"{OTHER_KEY}.kernel")
    assert (cache.read(KEY), cache.read(OTHER_KEY)) == (b"code", None)


def test_a_cache_that_cannot_be_written_only_costs_time(folder, compiles):
    compiles()
    (path,) = folder.iterdir()
    path.unlink()
    path.mkdir()
    assert [compiles(), compiles()] == [True, True]
    assert list(folder.iterdir()) == [path]
    shutil.rmtree(folder)
    folder.touch()
    assert [compiles(), compiles()] == [True, True]


def test_an_empty_variable_turns_it_off(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv("BETATENSOR_CACHE", "")
    monkeypatch.chdir(tmp_path)
    assert [compiles(), compiles()] == [True, True]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="These are the folders of Linux")
@pytest.mark.parametrize(
    ("variable", "expected"), [(None, ".cache/betatensor"), ("XDG_CACHE_HOME", "other/betatensor")]
)
def test_by_default_it_is_in_the_users_cache_folder(monkeypatch, tmp_path, variable, expected):
    for name in ("BETATENSOR_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    if variable:
        monkeypatch.setenv(variable, str(tmp_path / "other"))
    cache.write(KEY, b"code")
    assert [path.stem for path in (tmp_path / expected).iterdir()] == [KEY]


@posix_only
def test_it_is_for_its_owner_alone(folder):
    cache.write(KEY, b"code")
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    assert modes == [0o700, 0o600]


@posix_only
def test_code_that_another_user_could_have_written_is_not_run(folder, monkeypatch):
    cache.write(KEY, b"code")
    cache.write(OTHER_KEY, b"code")
    (folder / f"{KEY}.kernel").chmod(0o620)
    assert (cache.read(KEY), cache.read(OTHER_KEY)) == (None, b"code")
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert cache.read(OTHER_KEY) is None


def test_reading_a_kernel_takes_little_more_memory_than_its_code():
    cache.write(KEY, bytes(10**5))
    assert 10**5 < peak_bytes(lambda: cache.read(KEY)) < 10**6


def test_the_kernels_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    folder.mkdir()
    (folder / "notes.kernel").write_bytes(bytes(5000))
    keys = [str(k) * 64 for k in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (10**9 + 10 * age,) * 2)
    cache.read(keys[0])
    cache.write(keys[3], bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {keys[0], keys[2], keys[3], "notes"}


def test_whatever_decides_the_code_changes_the_key(monkeypatch):
    monkeypatch.setattr(cache_key, "_source_digest", lambda: "unchanged")

    def key(beta=1.5, precision="float32", dtype="<f4", with_loss=True, **machine):
        formula = DenseFormula(Divergence(beta, TracingBackend(precision)), False, with_loss, True)
        host = compiler.host()._replace(**machine)
        return cache_key.key_for((host, probe.sum_squares, formula, np.dtype(dtype)))

    keys = [key(), key(np.nextafter(1.5, 2)), key(precision="float64"), key(dtype=">f4")]
    keys += [key(with_loss=False), key(cpu="other"), key(features="+other")]
    assert key() == keys[0]
    monkeypatch.setattr("llvmlite.__version__", "0.1")
    keys.append(key())
    assert len(set(keys) - {None}) == len(keys)


def test_code_from_outside_the_package_has_no_key():
    class Mine(Divergence):
        pass

    for setting in (lambda: None, output_of, Mine(1.0, TracingBackend("float32")), np.ones(3)):
        assert cache_key.key_for((probe.sum_squares, setting)) is None


@pytest.mark.parametrize("name", ["divergence.py", "layouts/formulas.py", "kernels/dense/loop.py"])
def test_an_edit_of_the_source_changes_the_key(name, tmp_path, monkeypatch):
    source = tmp_path / "source"
    shutil.copytree(Path(bt.__file__).parent, source, ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(cache_key, "_SOURCE", source)
    monkeypatch.setattr(cache_key, "_source_digest", cache_key._source_digest.__wrapped__)
    monkeypatch.setattr(cache_key, "IMPORT_TIME", np.inf)
    before = cache_key.key_for(())
    (source / name).write_bytes((source / name).read_bytes().replace(b"return", b"raise ", 1))
    assert cache_key.key_for(()) not in (before, None)
    # A process that was running at the time holds the old code, and must not store it as the new.
    monkeypatch.setattr(cache_key, "IMPORT_TIME", (source / name).stat().st_mtime - 1)
    assert cache_key.key_for(()) is None
