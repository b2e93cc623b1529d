"""Responses to breath-holds, of known size and delay, added to real runs and mapped by the command.

Each run gets them once with events alone, and once with a recording of each breath's CO2.
"""

import gzip
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from late_runs import RealRun, Territory
from prepared import REAL_RUNS
from scipy.stats import gamma
from timing import command, verdict

from bids_mrfparc.derivatives.files import write_json, write_table
from bids_mrfparc.spaces.atlas import open_atlas, read_labels

LATE, SILENT = Territory((-48, -20, 30), 45, 6), Territory((45, -40, 30), 32, 1)
HOLD_SECONDS, CYCLE_SECONDS, RATE = 18, 56, 10
PEAK_PERCENT, RISE_MMHG, PERCENT_PER_MMHG = 2.0, 9.0, 0.25


def with_events(stem, seconds, onsets):
    """A response whose shape is none of the product's. Returns it, and its size."""
    count = len(onsets)
    table = {"onset": onsets, "duration": [HOLD_SECONDS] * count, "trial_type": ["hold"] * count}
    write_table(Path(f"{stem}_events.tsv"), table)
    since = seconds - onsets[:, None]
    rise, fall = (gamma.cdf(since - start, 4, scale=2.2) for start in (0, HOLD_SECONDS))
    response = (rise - fall).sum(axis=0)
    return PEAK_PERCENT * response / response.max(), PEAK_PERCENT


def with_trace(stem, seconds, onsets):
    """CO2 builds up in each hold, and shows in the breaths after it. BOLD follows 5 s later."""
    since = seconds - onsets[:, None]
    excess = np.interp(since, [0, HOLD_SECONDS + 1, HOLD_SECONDS + 16], [0, RISE_MMHG, 0]).sum(0)
    breathing = ((since < 0) | (since > HOLD_SECONDS)).all(axis=0)
    co2 = (38 + excess) * breathing * np.clip(-3 * np.sin(np.pi * seconds / 2), 0, 1)
    with gzip.open(f"{stem}_physio.tsv.gz", "wt") as stream:
        np.savetxt(stream, co2, "%.3f")
    sidecar = {"SamplingFrequency": RATE, "StartTime": seconds[0], "Columns": ["co2"]}
    write_json(Path(f"{stem}_physio.json"), sidecar | {"co2": {"Units": "mmHg"}})
    return PERCENT_PER_MMHG * np.interp(seconds - 5, seconds, excess), PERCENT_PER_MMHG


def measure(name, add_timing, folder):
    run = RealRun(name, folder / "bids")
    times = run.tr * np.arange(run.series.shape[1])
    seconds = np.arange(-30, times[-1] + 30, 1 / RATE)
    onsets = np.arange(24.0, times[-1] - 35, CYCLE_SECONDS)
    (stem := run.path.with_name("sub-01_task-visual_events.tsv")).unlink()
    response, size = add_timing(str(stem).removesuffix("_events.tsv"), seconds, onsets)
    delay, silent = LATE.delay(run.points), SILENT.delay(run.points) > 0
    percent = np.interp(times - delay[:, None], seconds, response) * ~silent[:, None]
    run.write(run.series * (1 + percent / 100))
    for path in list(run.path.parent.iterdir()):
        path.rename(path.with_name(path.name.replace("visual", "breathhold")))
    out = folder / "out"
    command("bids-mrfparc", run.root, out, "participant", "--analyses", "lag", "--no-report")

    lag, reactivity, unresponsive = (
        nib.load(next(out.rglob(f"*desc-{ending}.nii.gz"))).get_fdata()[run.brain]
        for ending in ("lag_statmap", "boldcvr_statmap", "unresponsive_mask")
    )
    cortex = read_labels(open_atlas("Yeo17").path).at(run.points) > 0
    late, normal = cortex & (delay > 0), cortex & (delay == 0) & ~silent
    title = f"{name}, {add_timing.__name__}"
    verdict(f"{title}: size on time", np.median(reactivity[normal]) / size, 0.9, 1.1)
    verdict(f"{title}: size where late", np.median(reactivity[late]) / size, 0.9, 1.1)
    verdict(f"{title}: delay", np.median(lag[late]) / LATE.seconds, 0.9, 1.1)
    found, false = unresponsive[cortex & silent].mean(), unresponsive[cortex & ~silent].mean()
    print(f"flagged: {found:.0%} of the silent cortex, and {false:.1%} of the rest")


for name in REAL_RUNS:
    for add_timing in (with_events, with_trace):
        with TemporaryDirectory() as folder:
            measure(name, add_timing, Path(folder))
