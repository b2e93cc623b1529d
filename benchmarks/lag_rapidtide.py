"""The lag map beside rapidtide's, on real runs with three territories delayed at once.

Keep rapidtide in an environment of its own: it brings PyTorch.
"""

import json
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from cpu_cost import cost, participant_cost
from late_runs import RealRun, Territory
from prepared import REAL_RUNS
from timing import verdict

from bids_mrfparc.spaces.atlas import open_atlas, read_labels

TERRITORIES = (
    Territory((-48, -20, 30), 40, 5),
    Territory((40, 30, 20), 28, 8),
    Territory((42, -55, 30), 32, 3, 15),
)


def rapidtide(program, run, out):
    """CPU seconds and GB, with its own settings for delays, and our motion, range and mask."""
    if (record := out / "cost.json").exists():
        return json.loads(record.read_text())
    out.mkdir(parents=True, exist_ok=True)
    table = pd.read_csv(next(run.root.rglob("*timeseries.tsv")), sep="\t")
    motion = table[["rot_x", "rot_y", "rot_z", "trans_x", "trans_y", "trans_z"]]
    np.savetxt(out / "motion.par", motion)
    used = cost(
        *(program, run.path, out / "run", "--delaymapping", "--searchrange", -10, 15),
        *("--motionfile", out / "motion.par", "--brainmask", run.mask),
        *("--outputlevel", "min", "--nprocs", 1, "--noprogressbar"),
    )
    record.write_text(json.dumps(used))
    return used


def error(path, run, added, cortex):
    """The median in the territories, with the median of the other cortex as zero."""
    lag = nib.load(path).get_fdata().squeeze()[run.brain]
    lag -= np.median(lag[cortex & (added == 0)])
    return np.median(abs(lag - added)[cortex & (added >= 1)])


parser = ArgumentParser(description=__doc__)
parser.add_argument("rapidtide", help="the path of its program")
parser.add_argument("--runs", nargs="+", choices=REAL_RUNS, default=REAL_RUNS)
parser.add_argument("--coarse", action="store_true", help="at 6 mm, which spares rapidtide time")
parser.add_argument("--keep", type=Path, help="a folder that keeps its results for the next time")
args = parser.parse_args()
for name in args.runs:
    with TemporaryDirectory() as folder:
        run, out = RealRun(name, Path(folder, "bids")), Path(folder)
        if args.coarse:
            run.coarsen()
        added = run.write_late(*TERRITORIES)
        cortex = read_labels(open_atlas("Yeo17").path).at(run.points) > 0
        seconds, gb = participant_cost(run.root, out / "lag", "--analyses", "lag", "--no-report")
        own = error(next(out.rglob("*desc-lag_statmap.nii.gz")), run, added, cortex)
        print(f"{name}: ours {own:.2f} s of error, {seconds:.1f} CPU s, {gb:.2f} GB", flush=True)
        its_out = (args.keep or out) / f"{name}-{run.zooms[0]:g}mm"
        its_seconds, its_gb = rapidtide(args.rapidtide, run, its_out)
        maps = sorted(its_out.glob("*desc-maxtime*_map.nii.gz"))
        errors = {path.name: error(path, run, added, cortex).round(2) for path in maps}
        print(f"rapidtide {errors} s of error, {its_seconds:.1f} CPU s, {its_gb:.2f} GB")
        verdict("error over that of rapidtide's best map", own / min(errors.values()), high=1)
        verdict("speed over rapidtide's", its_seconds / seconds, low=20)
        verdict("memory over rapidtide's", gb / its_gb, high=1)
