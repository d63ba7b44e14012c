"""What is particular to each array library: devices, compilation, threads and imports."""

import os
import platform
import subprocess
import sys

import array_api_strict
import numpy as np
import oracle
import pytest
import strict
from cases import assert_same_fit, counts, listed, positive, start_for

import betatensor as bt
from betatensor.inputs.source import Source
from betatensor.layouts import building
from betatensor.model import Model
from betatensor.problem.dataset import Dataset
from betatensor.problem.problem import Problem
from betatensor.settings import Settings
from betatensor.solver.updates.rule import Rule
from betatensor.solver.updates.step import StepScalars, fresh_memories, step


def one_step(backend, x, model, method, beta, extrapolation, **masks):
    """An extrapolated iteration, straight from the update code."""
    model = getattr(Model, model)(x.shape, 2)
    settings = Settings.of({"beta": beta, "floor": 0.1 if beta <= 0 else None, "fuse": False})
    dataset = Dataset(Source.of(x, **masks), settings)
    dataset.backend = backend
    problem = Problem.of(dataset, model)
    point, previous = (tuple(map(backend.floats, start_for(model.kind, seed=s))) for s in (1, 2))
    rule = Rule(model, method, 1, extrapolation, 1e-12, tuple(range(len(point))))
    trails = fresh_memories(problem.layout, rule, previous)
    pace = StepScalars(backend.floats(0.5), backend.floats(1e-3) if rule.relaxes else None)
    if beta == 2 and not masks:
        rule = rule._replace(method="hals")
        trails = previous
    taken = step(problem.layout, rule, point, trails, pace)
    return [taken.loss, *taken.proposal]


STEP_CASES = [
    (counts(), 0.5, "log", {}),
    (counts(), 1, "bmme", {}),
    (counts(), 0.5, "auto", {}),
    (listed(counts()), 1, "auto", {}),
    (counts(), 2, "auto", {}),  # by HALS
    (counts(), 2, "log", {"mask": counts((6, 1, 4)) < 2}),
    (np.where(counts(seed=8) > 1, np.nan, counts()), 0, "log", {"cell_weights": positive()}),
    (counts() * 1e9, 3, "bmme", {}),
    (listed(counts()), 1, "log", {}),
    (listed(np.where(counts(seed=8) > 1, np.nan, counts())), 1.3, "log", {}),
    (counts(), 0.5, "log", {"mask": listed(counts(seed=8))}),
]


@pytest.mark.parametrize("device", ["CPU_DEVICE", "device1"])
@pytest.mark.parametrize("case", STEP_CASES)
def test_the_updates_keep_to_the_array_api(model, method, case, device, monkeypatch):
    x, beta, extrapolation, masks = case
    strict.install(monkeypatch)
    monkeypatch.setattr(building, "tile_shape", lambda cut, cells: (4, 3))
    backend = strict.StrictBackend("float64", array_api_strict.Device(device))
    found = one_step(backend, x, model, method, beta, extrapolation, **masks)
    plain = bt.backends.backend_class("numpy")("float64")
    expected = one_step(plain, x, model, method, beta, extrapolation, **masks)
    for array, wanted in zip(found, expected, strict=True):
        assert array.device == backend.device
        np.testing.assert_allclose(strict.from_strict(array), wanted, rtol=1e-10)


def test_a_small_dense_fit_loads_no_optional_or_slow_package():
    code = "import sys, betatensor as bt; bt.cp([[1, 2], [3, 4]], 1); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    optional = {"torch", "jax", "pandas", "matplotlib", "dask", "xarray", "h5py", "tensorly"}
    optional |= {"llvmlite", "numpy.ma", "scipy.io", "scipy.optimize", "scipy.sparse"}
    assert "betatensor" in loaded.stdout.split()
    assert not optional & set(loaded.stdout.split())


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it asks glibc")
def test_a_fit_keeps_the_users_settings_of_malloc():
    code = """
import ctypes, numpy as np, betatensor as bt
bt.cp(np.ones((40, 40, 40)), 2, max_iter=2)
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
print(ctypes.c_size_t.from_address(libc.malloc(2**24) - 8).value & 2)  # set on a mapped block
"""
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(2**17)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"2"


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_backend_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    bt.backends.backend_class.cache_clear()
    with pytest.raises(ImportError, match=rf"betatensor\[{name}\]"):
        bt.cp(positive(), 2, backend=name)


TRACED_CALLS = {
    "x": lambda matrix: bt.cp(matrix, 2),
    "slices": lambda matrix: bt.cp([matrix, matrix], 2),
    "weights": lambda matrix: bt.cp(positive((6, 5)), 2, cell_weights=matrix),
    "start": lambda matrix: bt.cp(positive((6, 5)), 5, init={0: matrix}),
    "transform": lambda matrix: bt.cp(positive((6, 5)), 2, max_iter=1).transform(matrix),
}


@pytest.mark.only("torch")
class TestTorch:
    @pytest.fixture
    def torch(self):
        return pytest.importorskip("torch")

    def test_inputs_are_cast_to_the_data_and_keep_no_graph(self, torch):
        x, mask, start = positive(), counts() < 2, start_for("cp")
        data = torch.tensor(x, dtype=torch.float32, requires_grad=True)
        init = [torch.tensor(start[0], requires_grad=True), *start[1:]]
        options = {"mask": mask, "beta": np.float64(1.5), "max_iter": 5}
        fit = bt.cp(data, 2, init=init, **options)
        assert all(b.dtype == torch.float32 and not b.requires_grad for b in fit.blocks)
        assert_same_fit(fit, bt.cp(x, 2, init=start, **options), rtol=1e-5)

    @pytest.mark.filterwarnings("ignore:Sparse")
    def test_sparse_half_and_permuted_tensors(self, torch):
        x = torch.tensor(counts((7, 6)), dtype=torch.float32)
        expected = bt.cp(x.numpy(), 2, seed=0, max_iter=5)
        forms = x.to_sparse(), x.to_sparse(1), x.to_sparse_csr(), x.bfloat16(), x.T.contiguous().T
        for form in forms:
            fit = bt.cp(form, 2, seed=0, max_iter=5)
            assert isinstance(fit.blocks[0], torch.Tensor)
            assert_same_fit(fit, expected, rtol=1e-5)

    @pytest.mark.parametrize("case", STEP_CASES)
    def test_nothing_leaves_the_device_in_an_iteration(self, torch, model, method, case):
        # A meta tensor has no values, so reading one or mixing it with a host tensor raises.
        backend = bt.backends.backend_class("torch").on("float32", "meta")
        arrays = one_step(backend, case[0], model, method, *case[1:3], **case[3])
        assert {array.device.type for array in arrays} == {"meta"}

    @pytest.mark.parametrize("padding", ["u1", "f4"])
    def test_a_field_of_a_record_array(self, padding):
        records = np.zeros(positive().shape, [("flag", padding), ("value", "f8")])
        records["value"], options = positive(), {"seed": 0, "max_iter": 3}
        fit = bt.cp(records["value"], 2, backend="torch", fuse=False, **options)
        assert_same_fit(fit, bt.cp(positive(), 2, **options))

    @pytest.mark.parametrize("call", TRACED_CALLS)
    def test_a_fit_under_vmap_names_the_cause(self, torch, call):
        with pytest.raises(TypeError, match=r"^A fit decides .* torch hides within jit, vmap"):
            torch.vmap(TRACED_CALLS[call])(torch.ones(2, 6, 5))

    def test_an_unknown_device_is_refused(self):
        with pytest.raises(ValueError, match="device='abacus'"):
            bt.cp(positive(), 2, backend="torch", device="abacus")

    @pytest.mark.parametrize("layout", ["dense", "sparse"])
    def test_cuda(self, torch, model, layout):
        if not torch.cuda.is_available():
            pytest.skip("there is no CUDA device")
        decompose, options = getattr(bt, model), {"seed": 0, "max_iter": 10, "layout": layout}
        fit = decompose(torch.tensor(counts(), device="cuda"), 2, **options)
        assert {block.device.type for block in fit.blocks} == {"cuda"}
        assert_same_fit(fit, decompose(counts(), 2, **options))


@pytest.mark.only("jax")
class TestJax:
    @pytest.fixture
    def jax(self):
        return pytest.importorskip("jax")

    def test_float64_leaves_the_global_setting_alone(self, jax):
        fit = bt.cp(positive(), 2, backend="jax", seed=0, max_iter=5).normalized()
        assert fit.reconstruct().dtype == fit.blocks[0].dtype == np.float64
        assert_same_fit(fit, bt.cp(positive(), 2, seed=0, max_iter=5), rtol=1e-12)
        assert not jax.config.jax_enable_x64

    def test_jax_data_gives_jax_blocks(self, jax):
        fit = bt.tucker(jax.numpy.asarray(positive()), 2, seed=0, max_iter=5)
        assert isinstance(fit.core, jax.Array)
        assert fit.loss == pytest.approx(oracle.loss(positive(), oracle.model_of(fit), 1), rel=1e-5)

    @pytest.mark.parametrize("form", [np.asarray, listed])
    def test_a_second_fit_compiles_nothing(self, jax, method, form, caplog):
        options = {"backend": "jax", "method": method, "beta": 0.7, "max_iter": 40, "tol": 0}
        with jax.log_compiles():
            bt.cp(form(positive((3, 4, 7))), 2, seed=0, **options)
            assert "betatensor_pass" in caplog.text
            caplog.clear()
            bt.cp(form(positive((3, 4, 7), seed=5) * 1e6), 2, seed=1, n_starts=2, **options)
        assert not caplog.records

    @pytest.mark.parametrize("call", TRACED_CALLS)
    @pytest.mark.parametrize(("name", "shape"), [("jit", (6, 5)), ("vmap", (2, 6, 5))])
    def test_a_fit_under_a_transformation_names_the_cause(self, jax, name, shape, call):
        with pytest.raises(TypeError, match=r"^A fit decides .* jax hides within jit, vmap"):
            getattr(jax, name)(TRACED_CALLS[call])(jax.numpy.ones(shape))

    def test_so_does_one_of_constant_data_under_jit(self, jax):
        with pytest.raises(TypeError, match="jax hides within jit"):
            jax.jit(lambda: bt.cp(positive(), 2, backend="jax").loss)()

    def test_an_unknown_device_is_refused(self):
        with pytest.raises(ValueError, match="device='abacus'"):
            bt.cp(positive(), 2, backend="jax", device="abacus")
