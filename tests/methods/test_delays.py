from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from bids_mrfparc.methods.delays import estimate_delays
from bids_mrfparc.methods.spectra import whitened_spectra
from tests.late_blood import cell_series, keep_and_motion, later, on_grid, sphere, with_delay
from tests.study import patient, scan

CENTRE, RADIUS = (-45, -20, 30), 45


def spectra(bold, run=0, keep=True):
    own, motion = keep_and_motion(run)
    return whitened_spectra(cell_series(bold), own & keep, motion, motion[:, :0], 2.0)


def late_run(seconds, run=0):
    return with_delay(scan(run=run).bold, on_grid(CENTRE, RADIUS), seconds)


def check(delays, seconds, inside=None):
    cells = delays.cells
    inside = sphere(cells.coords, CENTRE, RADIUS) if inside is None else inside
    assert delays.is_measured
    assert np.median(delays.seconds[cells.cortex & inside]) == pytest.approx(seconds, abs=0.5)
    assert np.median(delays.seconds[cells.cortex & ~inside]) == pytest.approx(0, abs=0.3)
    assert np.mean(delays.shift[cells.cortex & inside] > 0) > 0.85
    assert np.mean(delays.shift[cells.cortex & ~inside] != 0) < 0.03


def test_a_healthy_run_is_left_alone():
    delays = estimate_delays([spectra(scan().bold)])
    assert delays.is_measured
    assert not delays.shift.any()


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [2.5, 5, 8])
def test_a_late_territory_is_found(seconds):
    check(estimate_delays([spectra(late_run(seconds))]), seconds)


@pytest.mark.slow
@pytest.mark.parametrize("axis, edge", [(0, 0), (1, -35)], ids=["hemisphere", "front of both"])
def test_the_early_tissue_sets_the_time_however_much_is_late(axis, edge):
    grid = patient().template.grid
    where = (grid.coordinates()[:, axis] >= edge).reshape(grid.shape)
    delays = estimate_delays([spectra(with_delay(scan().bold, where, 6))])
    check(delays, 6, delays.cells.coords[:, axis] >= edge)


@pytest.mark.slow
def test_censored_volumes_are_never_read():
    bold, keep = late_run(5), np.random.default_rng(0).random(160) > 0.25
    delays = estimate_delays([spectra(bold, keep=keep)])
    check(delays, 5)
    bold[..., 1:][..., ~keep[1:]] *= 3
    assert np.array_equal(estimate_delays([spectra(bold, keep=keep)]).seconds, delays.seconds)


@pytest.mark.slow
def test_runs_with_other_trs_and_coverage_are_joined():
    cells, rng = cell_series(scan().bold).cells, np.random.default_rng(0)
    late, runs = sphere(cells.coords, CENTRE, RADIUS), []
    for tr, covered in ((0.4, cells.coords[:, 2] > 0), (3.0, cells.ml > 0)):
        n = round(300 / tr)
        shared = gaussian_filter1d(rng.standard_normal(n), 1.5 / tr)
        series = np.where(late[:, None], later(shared, 4, tr), shared) / shared.std()
        series += 3 * rng.standard_normal(series.shape)
        own = type(cells)(*(column[covered] for column in vars(cells).values()))
        run = replace(cell_series(scan().bold), cells=own, series=series[covered].astype("f4"))
        runs.append(whitened_spectra(run, np.ones(n, bool), *np.empty((2, n, 0)), tr))
    check(estimate_delays(runs[1:]), 4)
    check(estimate_delays(runs), 4)


@pytest.mark.slow
def test_the_ramp_of_sequential_slices_is_removed_only_if_they_were_not_corrected():
    bold = scan().bold.astype(np.float32)
    for k in range(bold.shape[2]):
        bold[:, :, k] = later(bold[:, :, k], -2 * (k - 12) * 6 / 140)
    run = spectra(bold)

    def rise(delays):
        cortex = delays.cells.cortex & delays.valid
        return 140 * np.polyfit(delays.cells.coords[cortex, 2], delays.seconds[cortex], 1)[0]

    assert rise(estimate_delays([run])) == pytest.approx(-2, abs=0.6)
    assert rise(estimate_delays([run], slice_span=2)) == pytest.approx(0, abs=0.4)


@pytest.mark.slow
def test_noise_and_a_run_without_its_global_signal_are_not_measured():
    bold, brain = scan().bold.astype(np.float32), patient().template.tissue > 0
    noise = np.random.default_rng(0).normal(1000, 10, bold.shape)
    assert not estimate_delays([spectra(noise)]).is_measured
    centred = bold[brain] - bold[brain].mean(axis=1, keepdims=True)
    shared = centred.mean(axis=0) / np.linalg.norm(centred.mean(axis=0))
    bold[brain] -= np.outer(centred @ shared, shared)
    assert not estimate_delays([spectra(bold)]).is_measured


def test_what_an_earlier_filter_removed_is_not_whitened_back():
    bold = irfft(rfft(scan().bold) * (rfftfreq(160, 2) < 0.08))
    run = whitened_spectra(cell_series(bold), np.ones(160, bool), *np.empty((2, 160, 0)), 2.0)
    assert np.flatnonzero(run.passes).max() / (2 * 160 * 2) < 0.09


@pytest.mark.slow
def test_the_lesions_signal_moves_no_other_delay():
    bold = late_run(5)
    first = estimate_delays([spectra(bold)])
    bold[patient().lesion] += 500 * np.random.default_rng(0).standard_normal(160)
    second, healthy = estimate_delays([spectra(bold)]), ~first.cells.in_lesion
    assert np.array_equal(first.shift[healthy], second.shift[healthy])
