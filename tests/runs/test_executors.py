import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from cases import assert_same_fit, cluster, counts

import betatensor as bt

SHORT = {"seed": 0, "max_iter": 3, "n_starts": 5}


@pytest.mark.parametrize("options", [SHORT, SHORT | {"race": True}, {"seed": 0}])
def test_an_executor_changes_no_fit(model, options):
    decompose = getattr(bt, model)
    with ThreadPoolExecutor(2) as pool:
        fit = decompose(counts(), 2, executor=pool, **options)
    assert_same_fit(fit, decompose(counts(), 2, **options))


@pytest.mark.only("torch")
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on open files to lower")
def test_torch_fits_from_a_process_pool_hold_no_file_open():
    import resource

    import torch

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    options = SHORT | {"n_starts": 150, "max_iter": 0, "resample": None, "backend": "torch"}
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            fits = bt.ensemble(counts(), 2, executor=pool, **options)[2].fits
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [type(fit.blocks[0]) for fit in fits] == 150 * [torch.Tensor]


@pytest.mark.only("jax")
def test_a_jax_device_goes_to_a_process_and_the_fit_comes_back_on_it():
    import jax

    device = jax.devices()[-1]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = bt.cp(counts(), 2, backend="jax", device=device, executor=pool, **SHORT)
    assert fit.blocks[0].device == device
    assert_same_fit(fit, bt.cp(counts(), 2, **SHORT), rtol=1e-7)


def test_a_client_serves_while_its_workers_come_and_go():
    options = SHORT | {"resample": None}
    expected = bt.ensemble(counts(), [1, 2], **options)
    with cluster(n_workers=0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="20ms", wait_count=1)
        found = bt.ensemble(counts(), [1, 2], executor=client, **options)
    for rank in (1, 2):
        losses = ([fit.loss for fit in each[rank].fits] for each in (found, expected))
        np.testing.assert_allclose(*losses)
