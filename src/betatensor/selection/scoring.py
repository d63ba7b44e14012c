"""The loss of a candidate on the held-out data."""

import math
from collections.abc import Sequence

import numpy as np

from ..diagnostics.losses import mean_loss
from ..model import Model
from ..problem.blocks import HostBlocks, host_blocks
from ..problem.dataset import Dataset
from ..runs.run import Outcome

# The background, as shares of the data's mean
_MOST, _LEAST_BELOW_ALPHA = 0.1, 0.01


def held_out_losses(
    tests: Sequence[Dataset], outcome: Outcome, train: Dataset, lacks_reach: bool
) -> list[float]:
    """A candidate that `lacks_reach` cannot model some cells that another can."""
    background = _background(train, outcome.loss / outcome.n_observed)
    background = max(background, lacks_reach * _LEAST_BELOW_ALPHA * train.survey.mean)
    lifted = _lifted(outcome.model, host_blocks(outcome.blocks), background)
    return [mean_loss(test, *lifted) for test in tests]


def _background(train: Dataset, train_loss: float) -> float:
    """What to add to a model, so that a few held-out counts where it is near 0 do not decide.

    Only zeros in the data drive a model there. The background must stay under the noise, or it
    would hide weak components. Poisson counts have a mean loss near 1/2, so for them this gives a
    tenth of the mean, up to about a tenth of a count, in whatever unit they come.
    """
    survey, alpha, beta = train.survey, train.settings.alpha, train.settings.beta
    # The cost of a model near 0 is infinite up to β = α, and that of any other error at α + 1.
    cost = min(1.0, alpha + 1 - beta)
    if cost <= 0 or not survey.zeros or train.settings.floor is not None or not survey.mean:
        return 0.0
    share, noise = 0.0, 2 * train_loss * survey.observed / survey.weight
    if noise > 0:
        share = _MOST * cost * math.exp(min(0.0, math.log(noise) - beta * math.log(survey.mean)))
    return survey.mean * max(share, _LEAST_BELOW_ALPHA if beta < alpha else 0.0)


def _lifted(model: Model, blocks: HostBlocks, background: float) -> tuple[Model, HostBlocks]:
    """The model plus a constant, which is one more component."""
    if not background:
        return model, blocks
    entry = background ** (1 / len(model.shape))
    factors = [
        np.pad(blocks[k], [(0, 0), (0, 1)], constant_values=entry) for k in model.factor_blocks
    ]
    if model.core_block is None:
        return Model.cp(model.shape, factors[0].shape[1]), factors
    core = np.pad(blocks[model.core_block], (0, 1))
    core.flat[-1] = 1
    return Model.tucker(model.shape, core.shape), [core, *factors]
