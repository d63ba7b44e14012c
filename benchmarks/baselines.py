"""The two methods that the paper compares with, written plainly on whole tensors.

Each yields its loss after every iteration.
"""

import functools

import numpy as np
import opt_einsum
from array_api_compat import array_namespace
from scipy.linalg import khatri_rao

from .problems import divergence

LEAST = 1e-12


@functools.cache
def _expression(subscripts, *shapes):
    return opt_einsum.contract_expression(subscripts, *shapes, optimize="dp")


def _contract(subscripts, *arrays):
    return _expression(subscripts, *(a.shape for a in arrays))(*arrays)


def _model(problem, blocks):
    return _contract(problem.subscripts, *blocks).clip(min=LEAST)


def _powered(x, y, beta):
    return x * y ** (beta - 2), y ** (beta - 1)


def _updated(block, numerator, denominator, beta):
    gamma = 1 / (2 - beta) if beta < 1 else 1
    return (block * (numerator / denominator) ** gamma).clip(min=LEAST)


def _loss(x, y, beta):
    """In the data's precision, so that recording the loss costs a baseline no more than it must."""
    if beta == 1:
        logarithms = array_namespace(x).log((x / y).clip(min=LEAST))
        return float((x * logarithms - x + y).sum(dtype=float))
    return divergence(x, y, beta)


def whole_tensor(problem, start, beta):
    """The paper's J-CoMM for 0 ≤ β ≤ 2, one einsum per numerator or denominator. Also on torch."""
    inputs, modes = problem.subscripts.split("->")
    terms, blocks = inputs.split(","), list(start)

    def onto(k, tensor, parts):
        others = [j for j in range(len(terms)) if j != k]
        subscripts = f"{modes},{','.join(terms[j] for j in others)}->{terms[k]}"
        return _contract(subscripts, tensor, *(parts[j] for j in others))

    y = _model(problem, blocks)
    while True:
        p, q = _powered(problem.x, y, beta)
        chi1, chi2 = list(blocks), list(blocks)
        for k in range(len(blocks)):
            old = blocks[k]
            blocks[k] = new = _updated(old, onto(k, p, chi1), onto(k, q, chi2), beta)
            chi1[k] = old * (new / old) ** (beta - 1)
            chi2[k] = new if beta < 1 else old * (new / old) ** beta
        y = _model(problem, blocks)
        yield _loss(problem.x, y, beta)


def unfolding(problem, start, beta):
    """Classical multiplicative updates, with unfoldings and Khatri-Rao or mode products."""
    x, core = problem.x, None if problem.is_cp else start[0]
    factors = list(start[-x.ndim :])
    unfolded = [_unfold(x, mode) for mode in range(x.ndim)]
    while True:
        if core is not None:
            p, q = _powered(x, np.maximum(_mode_products(core, factors), LEAST), beta)
            transposed = [factor.T for factor in factors]
            core = _updated(
                core, _mode_products(p, transposed), _mode_products(q, transposed), beta
            )
        for mode in range(x.ndim):
            if core is None:
                h = functools.reduce(khatri_rao, factors[:mode] + factors[mode + 1 :]).T
            else:
                h = _unfold(_mode_products(core, factors, skip=mode), mode)
            p, q = _powered(unfolded[mode], np.maximum(factors[mode] @ h, LEAST), beta)
            factors[mode] = _updated(factors[mode], p @ h.T, q @ h.T, beta)
        yield _loss(unfolded[-1], np.maximum(factors[-1] @ h, LEAST), beta)


def _unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def _mode_products(tensor, matrices, skip=None):
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    return np.ascontiguousarray(tensor)


def iterate(baseline, problem, start, beta, done):
    """For `stepwise`."""
    for loss in baseline(problem, start, beta):
        done(loss)
