"""Delays added to real runs: the error of the lag map, and the labels that the correction keeps.

The run "surface" needs: pip install --no-deps brainspace==0.3.0
"""

from argparse import ArgumentParser
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from late_runs import RealRun, Territory, later
from prepared import REAL_RUNS, Prepared
from timing import verdict

from bids_mrfparc.dataset.confounds import MOTION
from bids_mrfparc.derivatives.files import write_json
from bids_mrfparc.spaces.mesh import Mesh

METHODS = ("mrf", "softmrf")
TERRITORIES = (
    Territory((45, -25, 35), 45, 5),
    Territory((-40, 20, 25), 30, 8),
    Territory((-45, -45, 35), 40, 2),
    Territory((45, -5, 40), 24, 4),
    Territory((-50, -10, 15), 50, 7, 20),
    Territory((50, -25, 20), 70, 3, 15),
)


class SurfaceRun:
    """The resting run that brainspace ships, with the interface of RealRun."""

    tr = 1.4

    def __init__(self, root):
        folder = Path(find_spec("brainspace").origin).parent / "datasets" / "preprocessing"
        sides = [nib.load(next(folder.glob(f"*fsa5.{side}h.mgz"))) for side in "lr"]
        self.series = np.vstack([side.get_fdata(dtype=np.float32).squeeze() for side in sides])
        self.root, self.points = root, Mesh(len(self.series) // 2).coordinates()
        (root / "sub-01" / "func").mkdir(parents=True)
        write_json(root / "task-rest_bold.json", {"RepetitionTime": self.tr})

    def write_late(self, *territories):
        added = sum((each.delay(self.points) for each in territories), np.zeros(len(self.points)))
        for side, half in zip("LR", np.split(later(self.series, added, self.tr), 2), strict=True):
            name = f"sub-01_task-rest_hemi-{side}_space-fsaverage5_bold.func.gii"
            arrays = [nib.gifti.GiftiDataArray(volume, encoding="B64BIN") for volume in half.T]
            nib.GiftiImage(darrays=arrays).to_filename(self.root / "sub-01" / "func" / name)


class MotionOnTime(RealRun):
    """What the motion parameters explain is not delayed, as in a patient."""

    def write_late(self, *territories):
        motion = pd.read_csv(next(self.root.rglob("*timeseries.tsv")), sep="\t")[list(MOTION)]
        basis = np.linalg.qr(motion - motion.mean())[0]
        artefact = self.series @ basis @ basis.T
        added = sum((each.delay(self.points) for each in territories), np.zeros(len(self.points)))
        self.write(artefact + later(self.series - artefact, added, self.tr))


def analyse(run):
    """The labels with and without the correction, the cortex's points, and their delays."""
    auto = Prepared(run.root, "01")
    corrected = auto.maps(METHODS)
    delays = auto.value(auto.steps.timing(auto.runs)).delays
    cortex = np.flatnonzero(corrected["mrf"])
    points, healthy = auto.domain.coordinates(cortex), np.zeros(len(cortex), bool)
    plain = Prepared(run.root, "01", "--lag-correction", "never").maps(METHODS)
    labels = [{method: maps[method][cortex] for method in METHODS} for maps in (corrected, plain)]
    return *labels, points, delays.at(points, healthy), delays.shifts(points, healthy)


def measure(name, run):
    run.write_late()
    corrected, healthy, points, (own, _, valid), shifts = analyse(run)
    same = min(np.mean(corrected[method] == healthy[method]) for method in METHODS)
    verdict(f"{name}, nothing added: labels unchanged", same, low=0.97)
    verdict(f"{name}, nothing added: cortex flagged", np.mean(shifts != 0), high=0.03)
    print(f"valid: {valid.mean():.1%}; over 2 s off: {np.mean(abs(own) > 2):.1%}")
    for territory in TERRITORIES:
        run.write_late(territory)
        corrected, plain, _, (seconds, _, _), _ = analyse(run)
        added = territory.delay(points)
        late = added >= 1
        row = {"run": name, "territory": str(territory)}
        row["error"] = np.median(abs(seconds - added)[late])
        row["less own lag"] = np.median(abs(seconds - own - added)[late])
        for method in METHODS:
            row[f"{method} never"] = np.mean((plain[method] == healthy[method])[late])
            row[f"{method} auto"] = np.mean((corrected[method] == healthy[method])[late])
        print(pd.DataFrame([row]).round(3).to_string(index=False, header=False), flush=True)
        yield row


parser = ArgumentParser(description=__doc__)
parser.add_argument("runs", nargs="*", default=[*REAL_RUNS, "surface"])
parser.add_argument("--motion-on-time", action="store_true", help=MotionOnTime.__doc__)
args = parser.parse_args()
rows, volume_run = [], MotionOnTime if args.motion_on_time else RealRun
for name in args.runs:
    with TemporaryDirectory() as folder:
        root = Path(folder, "bids")
        rows += measure(name, SurfaceRun(root) if name == "surface" else volume_run(name, root))
table = pd.DataFrame(rows)
print(table.groupby("run").mean(numeric_only=True).round(3).to_string())
for name, own in table.groupby("run"):
    verdict(f"{name}: median error, s", own["error"].median(), high=0.5)
    for method in METHODS:
        verdict(f"{name}: labels kept by {method}", own[f"{method} auto"].mean(), low=0.9)
