"""A fit or a sweep leaves the matrix libraries with the threads that the user gave them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cdp_channel as cdp
from cdp_channel import _threads

EPA = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.5)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limits_that_overlap_end_with_the_last():
    first, second = _threads.one_blas_thread(), _threads.one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


@pytest.mark.slow
def test_fits_and_sweeps_in_threads_restore_the_limit():
    a, tau = cdp.sample_cir(EPA, 300, num_rx_ant=2, seed=0)
    frequencies = 300e3 * np.arange(48)
    h = a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], frequencies))

    def work(index):
        if index % 3 == 0:
            return cdp.sweep(EPA, 10, num_rx_ant=2, num_tx_ant=1, max_draws=2000)
        return cdp.fit_frequency_response(h, frequencies)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(6)))
        assert blas_threads() == {2}
