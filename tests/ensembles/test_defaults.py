"""What an ensemble says without options."""

import numpy as np
import pytest
from cases import peak_bytes

import betatensor as bt


def test_pure_noise_has_one_stable_component(rng):
    assert bt.ensemble(rng.poisson(20, (60, 40)), [1, 2, 3], seed=0).stable_rank == 1


def test_the_consensus_of_low_counts_fits_as_well_as_its_fits(rng):
    x = rng.poisson(0.1 * rng.gamma(0.7, size=(60, 4)) @ rng.gamma(0.7, size=(4, 200)))
    fits = bt.ensemble(x, 4, resample=None, n_starts=8, seed=0)[4]
    assert fits.consensus.loss <= max(fit.loss for fit in fits.fits)
    assert fits.consensus.reconstruct()[x > 0].min() > 1e-6


def test_only_whole_numbers_are_redrawn_as_counts(rng):
    shares = rng.dirichlet(np.ones(10), 20)
    with pytest.raises(ValueError, match="whole numbers"):
        bt.ensemble(1e6 * shares, 2, resample="counts")
    assert bt.ensemble(shares, 1, n_starts=2)[1].fits[0].factors[0].shape == (10, 1)


@pytest.mark.parametrize(("spread", "samples"), [(1e-6, 40), (1.0, 20)])
def test_overdispersed_counts_are_halved_and_others_redrawn(spread, samples, rng):
    means = np.outer(rng.gamma(4, size=40), rng.gamma(4, size=30))
    x = rng.poisson(means * rng.gamma(1 / spread, spread, means.shape))
    assert len(bt.ensemble(x, 1, n_starts=2, seed=0)[1].fits[0].factors[0]) == samples


def test_fixed_components_do_not_make_a_rank_stable(rng):
    profiles = rng.dirichlet(np.full(60, 0.3), 9).T
    x = rng.poisson(300 * rng.gamma(0.7, size=(50, 9)) @ profiles.T)
    known = {"init": {1: profiles[:, :8]}, "fixed": [1]}
    assert bt.ensemble(x, [9, 10, 11], n_starts=8, seed=0, **known).stable_rank == 9


def test_memory_is_linear_in_the_starts(rng):
    x = rng.poisson(5.0, (6, 5))
    options = {"resample": None, "max_iter": 0, "seed": 0}
    few, many = (
        peak_bytes(lambda n=n: bt.ensemble(x, 3, n_starts=n, **options)) for n in (250, 750)
    )
    assert many < 4 * few
