"""Our vector roots, logarithms and powers, against the C library's in a wider type."""

import functools

import numpy as np
import pytest

pytest.importorskip("llvmlite")
from betatensor.kernels.formula_loop import Places, Signature, row_kernel
from betatensor.kernels.language import elementary
from betatensor.kernels.language.code import Rows, flattened
from betatensor.kernels.language.tracing import TracingBackend
from betatensor.kernels.running.memory import Memory

pytestmark = [pytest.mark.usefixtures("machine"), pytest.mark.parametrize("dtype", ["f4", "f8"])]


def in_kernel(function, x):
    padded, result, memory = np.pad(x, (0, 64)), np.empty(len(x) + 64, x.dtype), Memory()
    types = Signature(x.dtype, True, (x.dtype, None), (), ())
    kernel = row_kernel(lambda y: (function(y), None, None), types)
    kept, model = (memory.packed(a, x.dtype, a.shape) for a in (result, padded))
    kernel(flattened((Places(len(x), (Rows(kept), Rows()), (), ()), model)))
    return result[: len(x)]


def whole_range(dtype):
    """Random bits, so that every exponent occurs, with more near 1 and at both ends."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    bits = np.dtype(dtype.replace("f", "u"))
    anywhere = rng.integers(0, np.array(np.inf, dtype).view(bits), 10**5, bits).view(dtype)
    subnormal = (2 ** rng.uniform(0, info.nmant, 1000)).astype(bits).view(dtype)
    near_one = 1 + rng.uniform(-1, 1, 10**5) * 2 ** rng.uniform(-info.nmant, 0, 10**5)
    ends = [0, info.smallest_subnormal, info.tiny, 0.5, 1, 2, info.max, np.inf, np.nan]
    return np.concatenate([anywhere, subnormal, near_one, ends], dtype=dtype)


@np.errstate(all="ignore")
def assert_within(ulps, found, function, x):
    exact = function(x.astype(np.longdouble))
    rounded = exact.astype(x.dtype)
    ordinary = np.isfinite(rounded) & (x != 0) & np.isfinite(x)
    np.testing.assert_array_equal(found[~ordinary], rounded[~ordinary])
    spacing = np.spacing(np.minimum(np.abs(rounded), np.finfo(x.dtype).max / 2))
    assert np.max((np.abs(found - exact) / spacing)[ordinary]) <= ulps


def test_log2(dtype):
    x = whole_range(dtype)
    assert_within(5, in_kernel(elementary.log2, x), np.log2, x)


def test_x_log_x(dtype):
    x, tiny = whole_range(dtype), np.finfo(dtype).tiny
    found, is_small = in_kernel(elementary.x_log_x, x), x < tiny
    assert_within(6, found[~is_small], lambda wide: wide * np.log(wide), x[~is_small])
    assert np.all(np.abs(found[is_small]) <= 1000 * x[is_small])
    assert in_kernel(elementary.x_log_x, np.array([-0.0], dtype)) == 0


def test_expm1(dtype):
    limit = np.log(np.finfo(dtype).max)
    x = np.concatenate([whole_range(dtype), np.linspace(0, 1.02 * limit, 10**5)], dtype=dtype)
    x = np.concatenate([x, -x])
    assert_within(4, in_kernel(elementary.expm1, x), np.expm1, x)


def test_log2_of_one_abnormal_number_in_any_lane(dtype):
    """They take another branch, which one lane must be enough to choose."""
    info = np.finfo(dtype)
    abnormal = [0, info.smallest_subnormal, np.nextafter(info.tiny, 0), np.inf, np.nan, -np.nan]
    x = np.random.default_rng(0).uniform(0.1, 9, (len(abnormal), 32, 32)).astype(dtype)
    x[:, range(32), range(32)] = np.array(abnormal, dtype)[:, None]
    assert_within(5, in_kernel(elementary.log2, x.ravel()), np.log2, x.ravel())


@pytest.mark.parametrize("exponent", [-3, -2, -1, -0.9, -0.5, -1e-6, 0.2, 0.5, 0.99, 1.5, 2, 2.7])
def test_power(dtype, exponent):
    x = whole_range(dtype)
    found = in_kernel(functools.partial(elementary.power, exponent=exponent), x)
    assert_within(3 + 2 * abs(exponent), found, lambda wide: wide ** np.longdouble(exponent), x)


@pytest.mark.parametrize("exponent", [-0.9, -0.5, 0.5, 1.5, "log2"])
def test_the_shortcuts_for_normal_numbers(dtype, exponent):
    def ours(y):
        y = TracingBackend(np.dtype(dtype).name).normal(y)
        return elementary.log2(y) if exponent == "log2" else elementary.power(y, exponent)

    def exact(wide):
        return np.log2(wide) if exponent == "log2" else wide ** np.longdouble(exponent)

    x = whole_range(dtype)
    x = x[(x >= np.finfo(dtype).tiny) & (x <= 1 / np.finfo(dtype).tiny)]
    assert_within(6, in_kernel(ours, x), exact, x)


@pytest.mark.parametrize(("place", "exponent"), [(0, 0.5), (1, -0.5)])
def test_a_root_and_its_reciprocal(dtype, place, exponent):
    backend = TracingBackend(np.dtype(dtype).name)
    x = whole_range(dtype)
    x = x[(x >= np.finfo(dtype).tiny) & (x <= 0.5 / np.finfo(dtype).tiny)]
    found = in_kernel(lambda y: backend.root_and_its_reciprocal(y)[place], x)
    assert_within(6, found, lambda wide: wide ** np.longdouble(exponent), x)
