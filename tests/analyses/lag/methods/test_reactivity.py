import numpy as np
import pytest

from bids_mrfparc.analyses.lag.methods.reactivity import Scan, fit_challenge, fit_rest
from bids_mrfparc.analyses.lag.methods.stimulus import from_blocks, from_trace
from bids_mrfparc.methods.delays import estimate_delays
from bids_mrfparc.methods.spectra import whitened_spectra
from tests.late_blood import (
    HOLDS,
    TIMES,
    capnogram,
    cell_series,
    hold_response,
    keep_and_motion,
    on_grid,
    sphere,
    with_delay,
)
from tests.study import scan

LATE, SILENT, STEAL = ((-45, -20, 30), 40), ((45, -50, 10), 32), ((30, 45, 10), 25)


def responding(response, run=0):
    """A run with `response(times)` added in percent. It is late, absent or reversed in places."""
    percent = response(TIMES - 6 * on_grid(*LATE)[..., None])
    percent[on_grid(*SILENT)] = 0
    percent[on_grid(*STEAL)] *= -0.5
    return Scan(cell_series(scan(run=run).bold * (1 + percent / 100)), TIMES, *keep_and_motion(run))


def regions(cells):
    late, silent, steal = (cells.cortex & sphere(cells.coords, *at) for at in (LATE, SILENT, STEAL))
    return late, silent, steal, cells.cortex & ~(late | silent | steal)


def check(delays, reactivity, amplitude):
    late, silent, steal, normal = regions(delays.cells)
    assert np.median(delays.seconds[late]) == pytest.approx(6, rel=0.1)
    for region, expected in ((normal, amplitude), (late, amplitude), (steal, -amplitude / 2)):
        assert np.median(reactivity.amplitude[region]) == pytest.approx(
            expected, abs=amplitude / 10
        )
    assert reactivity.unresponsive[silent].mean() > 0.75
    assert reactivity.unresponsive[steal].mean() > 0.75
    assert reactivity.unresponsive[normal | late].mean() < 0.01


@pytest.mark.slow
def test_breath_holds_give_their_peak_and_their_delay():
    scans = [responding(lambda times: 2 * hold_response(times), run) for run in (0, 1)]
    check(*fit_challenge(scans, [from_blocks(HOLDS, 320)] * 2), amplitude=2)


@pytest.mark.slow
def test_a_trace_gives_percent_for_each_mmhg_though_its_sampling_line_is_slow():
    seconds = np.arange(-30, 350.0)
    mmhg = capnogram(seconds)[1]
    run = responding(lambda times: 0.3 * (np.interp(times - 4, seconds, mmhg) - 38))
    check(*fit_challenge([run], [from_trace(seconds + 9, mmhg, 320)]), amplitude=0.3)


def test_a_challenge_that_was_not_done_finds_next_to_nothing():
    delays, reactivity = fit_challenge([responding(lambda t: 0 * t)], [from_blocks(HOLDS, 320)])
    assert delays.valid_share < 0.2
    assert not reactivity.unresponsive.any()


def test_a_faint_response_gives_no_late_territory():
    run = responding(lambda times: 0.25 * hold_response(times))
    delays, _ = fit_challenge([run], [from_blocks(HOLDS, 320)])
    assert (delays.seconds[delays.valid] > 3).any() and not delays.shift.any()


def at_rest(bold):
    run = Scan(cell_series(bold), TIMES, *keep_and_motion())
    spectra = whitened_spectra(run.signal, run.keep, run.nuisance, run.nuisance[:, :0], 2.0)
    return fit_rest([run], estimate_delays([spectra]))


@pytest.mark.slow
def test_at_rest_late_cortex_responds_and_silent_cortex_does_not():
    bold, silent = with_delay(scan().bold, on_grid(*LATE), 6), on_grid(*SILENT)
    bold[silent] = bold[silent][:, :1] + np.random.default_rng(0).normal(0, 5, bold[silent].shape)
    reactivity, healthy = at_rest(bold), at_rest(scan().bold)
    late, silent, _, normal = regions(reactivity.cells)
    expected = np.median(healthy.amplitude[late])
    assert np.median(reactivity.amplitude[late]) == pytest.approx(expected, rel=0.2)
    assert not healthy.unresponsive.any()
    assert reactivity.unresponsive[silent].mean() > 0.6
    assert reactivity.unresponsive[normal | late].mean() < 0.01
