from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from bids_mrfparc.methods.delays import estimate_delays
from bids_mrfparc.methods.retiming import retimed
from bids_mrfparc.methods.spectra import whitened_spectra
from tests.late_blood import cell_series, later, sphere
from tests.study import scan

pytestmark = pytest.mark.slow

TERRITORY = (-45, -20, 30), 45


def timed(seconds):
    """Slabs of cortex, alike on both sides, whose own signals lead or trail the shared one."""
    run, rng = cell_series(scan().bold), np.random.default_rng(0)
    shared, *own = gaussian_filter1d(rng.standard_normal((3, 300)), 1)
    networks = np.array(own) + np.array([later(shared, 2), later(shared, -2)])
    series = 1.5 * shared + networks[(run.cells.coords[:, 1] // 30 % 2).astype(int)]
    series += 0.3 * rng.standard_normal(series.shape)
    late = sphere(run.cells.coords, *TERRITORY)
    series[late] = later(series[late], seconds)
    run = replace(run, series=series.astype(np.float32))
    spectra = [whitened_spectra(run, np.ones(300, bool), *np.empty((2, 300, 0)), 2.0)]
    first = estimate_delays(spectra)
    return first, retimed(first, spectra), late & run.cells.cortex


def test_a_networks_own_lag_is_discounted_inside_a_territory_only():
    first, second, late = timed(6)
    before, after = (np.std(delays.seconds[late & (first.shift > 0)]) for delays in (first, second))
    assert after < 0.7 * before
    assert np.median(second.shift[late]) == pytest.approx(6, abs=0.5)
    assert np.array_equal(first.seconds[first.shift == 0], second.seconds[first.shift == 0])
    assert not second.shift[first.shift == 0].any()


def test_a_healthy_run_keeps_its_map():
    first, second, _ = timed(0)
    assert np.array_equal(first.seconds, second.seconds)
