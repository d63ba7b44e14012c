"""JAX arrays on several devices, which are forced host devices here."""

import copy
import importlib
import pickle
import re

import numpy as np
import pytest
from cases import assert_same_fit, counts, positive

import betatensor as bt

pytestmark = pytest.mark.only("jax")

SHAPE = (8, 6, 4)
SHORT = {"seed": 0, "max_iter": 4, "dtype": "float64"}


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def mesh(jax):
    return jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu"))


@pytest.fixture
def divided(jax, mesh):
    def put(array, *spec):
        sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*spec))
        return jax.device_put(array, sharding)

    return put


@pytest.fixture
def compiled(monkeypatch):
    """Each program that a fit compiles."""
    module, programs = importlib.import_module("betatensor.backends.jax"), {}
    jitted = module._jitted

    def recording(function, *key):
        def call(arrays):
            if function.__name__ not in programs:
                programs[function.__name__] = jitted(function, *key).lower(arrays).compile()
            return jitted(function, *key)(arrays)

        return call

    monkeypatch.setattr(module, "_jitted", recording)
    return programs


@pytest.mark.parametrize(
    ("decompose", "spec", "options"),
    [
        (bt.cp, ("a", None, "b"), {"beta": 0.5, "cell_weights": positive((6, 1))}),
        (bt.tucker, (None, "b"), {"mask": counts((8, 6, 1)) < 2, "l1": 0.1}),
        (bt.cp, (("a", "b"),), {"beta": 2, "init": "nndsvd"}),
        (bt.cp, (), {"method": "bcomm"}),
    ],
)
def test_a_divided_array_gives_the_same_fit(jax, mesh, divided, decompose, spec, options):
    x = counts(SHAPE, mean=2.0).astype(np.float32)
    if "init" not in options:
        x[7, 5, 3] = np.nan
    with jax.set_mesh(mesh):
        fit = decompose(divided(x, *spec), 2, **options, **SHORT)
    assert len(fit.blocks[0].devices()) == 4
    assert_same_fit(fit, decompose(x, 2, **options, **SHORT))


def test_only_small_products_move_between_devices(divided, compiled):
    x = positive((64, 32, 32)).astype(np.float32)
    bt.cp(divided(x, "a", None, "b"), 2, beta=0.5, max_iter=1)
    moves = r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(moves, compiled["step"].as_text())))
    assert shapes
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) <= x.size / 16
    assert compiled["step"].memory_analysis().argument_size_in_bytes < 0.3 * x.nbytes


def test_a_fit_holds_no_second_copy_of_the_data(jax, compiled):
    x, sizes = jax.device_put(np.ones((200, 160, 128), np.uint8)), []

    def note_sizes(*_):
        sizes.extend(array.size for array in jax.live_arrays())

    bt.cp(x, 2, dtype="float32", max_iter=1, callback=note_sizes)
    assert sizes.count(x.size) == 1
    assert compiled["step"].memory_analysis().temp_size_in_bytes < x.nbytes


def test_a_divided_fit_meets_any_data(divided):
    x = positive(SHAPE).astype(np.float32)
    fit, expected = (bt.cp(data, 2, seed=0, max_iter=4) for data in (divided(x, "a"), x))
    assert fit.score(divided(x, None, "b")) == pytest.approx(expected.mean_loss, rel=1e-5)
    assert fit.score(x) == pytest.approx(expected.mean_loss, rel=1e-5)
    residual = divided(x, "a") - fit.normalized().reconstruct()
    np.testing.assert_allclose(residual, x - expected.reconstruct(), atol=1e-4)
    assert fit.transform(x[:2], max_iter=1).devices() == fit.factors[0].devices()
    assert copy.deepcopy(fit).factors[0].devices() == fit.factors[0].devices()
    np.testing.assert_allclose(fit.predict([[7, 1, 2]]), expected.predict([[7, 1, 2]]), rtol=1e-4)


def test_divided_data_is_lined_up_by_its_labels(divided):
    xarray, x = pytest.importorskip("xarray"), positive(SHAPE).astype(np.float32)
    fit = bt.cp(xarray.DataArray(x, {"i": range(8)}, ("i", "j", "k")), 2, backend="jax", max_iter=0)
    backwards = xarray.DataArray(divided(x[::-1], "a"), {"i": range(7, -1, -1)}, ("i", "j", "k"))
    assert fit.score(backwards) == pytest.approx(fit.mean_loss, rel=1e-5)


def test_a_fault_is_found_in_any_part(divided):
    x = positive(SHAPE).astype(np.float32)
    x[6, 1, 3] = -1
    with pytest.raises(ValueError, match=r"1 negative cell, the first at \(6, 1, 3\)"):
        bt.cp(divided(x, "a", None, "b"), 2)


def test_a_sharding_of_no_use_is_moved_with_a_warning(jax, divided):
    other_kind = importlib.import_module("jax.extend.sharding").GSPMDSharding
    x = positive(SHAPE).astype(np.float32)
    repeated = jax.device_put(x, other_kind.get_replicated(jax.devices("cpu")[:2]))
    for data, layout in ((repeated, "auto"), (divided(x, "a"), "sparse")):
        with pytest.warns(UserWarning, match="several devices, but is copied"):
            fit = bt.cp(data, 2, layout=layout, **SHORT)
        assert_same_fit(fit, bt.cp(x, 2, **SHORT))


def test_the_user_keeps_their_settings_in_a_callback(jax, mesh):
    seen = []

    def look(*_):
        settings = jax.config.jax_enable_x64, jax.config.jax_numpy_rank_promotion
        seen.append((*settings, jax.sharding.get_abstract_mesh().axis_names))

    with jax.set_mesh(mesh), jax.numpy_rank_promotion("raise"):
        fit = bt.cp(positive(), 2, backend="jax", callback=look, **SHORT)
    assert seen == [(False, "raise", ("a", "b"))] * 4
    assert_same_fit(fit, bt.cp(positive(), 2, **SHORT))


def test_a_pickled_fit_keeps_float64(jax):
    fit = bt.cp(positive(), 2, backend="jax", **SHORT).normalized()
    back = pickle.loads(pickle.dumps(fit))
    for array, original in zip(
        [back.weights, *back.factors], [fit.weights, *fit.factors], strict=True
    ):
        assert isinstance(array, jax.Array)
        np.testing.assert_array_equal(np.asarray(array), np.asarray(original), strict=True)
