import sys

import pytest
from cases import output_of, peak_bytes

import betatensor as bt

CAPPED = """
import resource, sys
import numpy as np, betatensor as bt
x = np.ones((60, 50))
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for call in sys.argv[1:]:
    try:
        eval(call)
    except ValueError as error:
        print(error)
"""
PAST_A_LIMIT = {
    "bt.cp(x, 10**6)": "at rank 1,000,000",
    "bt.tucker(np.ones((9,) * 4), 300)": "at rank 300",
    "bt.cp(bt.SparseTensor([[0, 0], [10**9, 1]], [1, 1], (10**9 + 1, 2)), 1)": "shape (1000000001",
    "bt.cp(x, 2, n_starts=10**9)": "n_starts",
    "bt.ensemble(x, 40, n_starts=10**6)": "n_starts=1000000",
    "bt.ensemble(x, range(1, 10**9))": "1,000 candidates",
    "bt.select_rank(x, range(1, 10**9))": "1,000 candidates",
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_what_cannot_fit_is_refused_under_a_cap_on_memory_and_time():
    messages = output_of(CAPPED, *PAST_A_LIMIT).splitlines()
    for message, cause in zip(messages, PAST_A_LIMIT.values(), strict=True):
        assert cause in message


def test_only_the_best_start_is_kept(rng):
    x, options = rng.random((5000, 8)), {"max_iter": 1, "threads": 1, "fuse": False}
    few, many = (peak_bytes(lambda n=n: bt.cp(x, 4, n_starts=n, **options)) for n in (3, 60))
    assert many < 1.3 * few


@pytest.mark.parametrize("options", [{"max_iter": 5}, {"tol": 1e-2}])
@pytest.mark.parametrize("beta", [1, 2])
def test_a_fit_holds_at_most_twelve_copies_of_a_long_factor(beta, options, rng, monkeypatch):
    monkeypatch.setattr("betatensor.problem.methods._VAST_ENTRIES", 2**20)
    # The limits shrink with the data, which is a fifth of the size that they are meant for.
    monkeypatch.setattr("betatensor.kernels.replay.player._LARGEST_ARENA", 2**23)
    x = rng.poisson(rng.gamma(0.7, size=(200_000, 10)) @ rng.gamma(0.7, size=(10, 50))) + 0.0
    bt.cp(x[:1000], 10, beta=beta, max_iter=12)
    assert peak_bytes(lambda: bt.cp(x, 10, beta=beta, seed=0, **options)) <= 12 * 8 * 10 * len(x)
