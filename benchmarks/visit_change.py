"""What the comparison of visits finds in real scans, as they are and with a network moved.

The halves of a run are given to the command as two sessions, so each is denoised alone. The
constants were tuned on sub-decnef's first run and on simulated patients. This uses the other runs.
Needs MRFPARC_TEST_DATA, and for the surface run: pip install --no-deps brainspace==0.3.0
"""

import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import REAL_RUNS, SPACE, real_data
from scipy.spatial import KDTree
from timing import verdict

from bids_mrfparc.analyses.networks.change import SHIFTS, changed_share, compare_visits
from bids_mrfparc.analyses.networks.change_pairs import Pair
from bids_mrfparc.analyses.networks.change_report import change_sections
from bids_mrfparc.analyses.networks.change_visit import read_visit
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.main import main
from bids_mrfparc.derivatives.files import write_json
from bids_mrfparc.derivatives.records import finished_records
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.spaces.grid import Grid

# The network's index, its side, and its shift in mm.
MOVES = [
    (3, "right", (0, -10, 0)),
    (4, "left", (0, -10, 0)),
    (2, "right", (0, 0, -10)),
    (7, "left", (0, 7.07, 7.07)),
    (13, "right", (0, 10, 0)),
    (16, "left", (0, -7.07, 7.07)),
]


class VolumeRun:
    def __init__(self, name):
        folder, self.name = real_data() / "real" / "derivatives" / "preproc", name
        image = nib.load(next(folder.rglob(f"{REAL_RUNS[name]}_{SPACE}_desc-preproc_bold.nii.gz")))
        self.grid = Grid.of(image.shape, image.affine)
        self.series = self.grid.orient(image.get_fdata(dtype="f4")).reshape(-1, image.shape[3])
        self.mask = next(folder.rglob(f"{REAL_RUNS[name]}_{SPACE}_desc-brain_mask.nii.gz"))
        self.confounds = pd.read_csv(next(folder.rglob(f"{REAL_RUNS[name]}_*.tsv")), sep="\t")
        self.tr, self.flags = 2.0, []

    def write(self, stem, series, times):
        image = self.grid.image(series[:, times].reshape(*self.grid.shape, -1))
        image.to_filename(f"{stem}_{SPACE}_desc-preproc_bold.nii")
        Path(f"{stem}_{SPACE}_desc-brain_mask.nii.gz").write_bytes(self.mask.read_bytes())
        table = self.confounds.iloc[times]
        table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a")


class SurfaceRun:
    def __init__(self):
        folder = Path(find_spec("brainspace").submodule_search_locations[0], "datasets")
        images = [nib.load(next(folder.rglob(f"*fsa5.{side}.mgz"))) for side in ("lh", "rh")]
        self.series = np.vstack([image.get_fdata(dtype="f4").squeeze() for image in images])
        self.name, self.tr, self.flags = "surface", 1.4, ["--denoise", "none"]

    def write(self, stem, series, times):
        for side, half in zip("LR", np.split(series[:, times], 2), strict=True):
            arrays = [nib.gifti.GiftiDataArray(x, encoding="B64BIN") for x in half.T]
            nib.GiftiImage(darrays=arrays).to_filename(
                f"{stem}_hemi-{side}_space-fsaverage5_bold.func.gii"
            )


def visit(folder, session, run, series, times):
    """Maps one session by a job of its own. Returns its record."""
    root, out = folder / f"bids-{session}", folder / "out"
    describe_dataset(root, "Benchmark", "derivative")
    write_json(root / "task-rest_bold.json", {"RepetitionTime": run.tr})
    stem = root / "sub-01" / f"ses-{session}" / "func" / f"sub-01_ses-{session}_task-rest"
    stem.parent.mkdir(parents=True)
    run.write(stem, series, times)
    flags = ["--analyses", "networks", "--methods", "softmrf", "--no-report", "--nprocs", "1"]
    assert main([str(root), str(out), "participant", *flags, *run.flags]) == 0
    records = finished_records(out, "01", ANALYSES)
    return next(record for record in records if record.names.source["ses"] == session)


def with_network_moved(series, earlier, index, side, shift):
    """The network's signal is carried along. Cortex from behind it fills the gap."""
    coords = earlier.nodes.coords
    own = earlier.nodes.parts == 2 * (index - 1) + (side == "right")
    source = KDTree(coords).query(coords - shift)[1]
    region = own | own[source]
    moved = series.copy()
    moved[earlier.indices[region]] = series[earlier.indices[source[region]]]
    return moved


def unchanged(name, earlier, later):
    table = compare_visits(Pair(earlier, later)).table
    shares = table[["stable_ml", "unclear_ml", "noise_ml"]].sum() / table["earlier_ml"].sum()
    return {"scans": name, "changed": changed_share(table), **shares.rename(lambda n: n[:-3])}


def moved(folder, run, first, times):
    earlier = read_visit(first)
    for index, side, shift in MOVES:
        series = with_network_moved(run.series, earlier, index, side, shift)
        later = visit(folder, f"3n{index}", run, series, times)
        table = compare_visits(Pair(first, later)).table
        row = table.set_index(["index", "side"]).loc[index, side]
        found = row[SHIFTS].to_numpy(float)
        yield {
            "run": run.name,
            "network": f"{side} {row['name']}",
            "found": "moved" in row["finding"],
            "share_moved": row["moved_ml"] / row["earlier_ml"],
            "share_stable": row["stable_ml"] / row["earlier_ml"],
            "shift_mm": row["shift_mm"],
            "degrees_off": np.degrees(np.arccos(found @ shift / (10 * np.linalg.norm(found)))),
            "other_side": changed_share(table[table["side"] != side]),
        }


runs = [VolumeRun("forrest"), VolumeRun("decnef-2")]
if find_spec("brainspace"):
    runs.append(SurfaceRun())
still, moves = [], []
for run in runs:
    with TemporaryDirectory() as name:
        halves = np.array_split(np.arange(run.series.shape[1]), 2)
        first, second = (visit(Path(name), str(i + 1), run, run.series, halves[i]) for i in (0, 1))
        still.append(unchanged(f"halves of {run.name}", first, second))
        change_sections([first, second])  # The first figure loads the fonts.
        start = time.process_time()
        change_sections([first, second])
        still[-1]["section_s"] = time.process_time() - start
        moves += moved(Path(name), run, first, halves[1])
with TemporaryDirectory() as name:
    whole = [
        visit(Path(name), str(i), run, run.series, slice(None))
        for i, run in enumerate([VolumeRun("decnef-1"), runs[1], runs[0]])
    ]
    others = [unchanged("decnef's two runs", *whole[:2]), unchanged("two people", *whole[1:])]

print(pd.DataFrame(still + others).round(3).to_string(), end="\n\n")
print(pd.DataFrame(moves).round(3).to_string())
verdict("share changed between halves, at most", max(row["changed"] for row in still), high=0.02)
verdict("share of moved networks found", np.mean([row["found"] for row in moves]), low=1)
