"""Each map's AUC, with a response added to the hand area of real runs, and an artefact elsewhere.

python benchmarks/combo_accuracy.py [--plot PLOT.png] [--percents 0.1 ...]
"""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from prepared import real_data
from timing import command, verdict

from bids_mrfparc.analyses.combo.charts import MAP_COLORS
from bids_mrfparc.analyses.combo.methods.roc import auc
from bids_mrfparc.methods.glm import Events, responses

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot")
parser.add_argument("--percents", nargs="+", type=float, default=[0, 0.05, 0.2, 0.5, 1, 2])
arguments = parser.parse_args()

PERCENTS = sorted({0.1, *arguments.percents})
MAPS = ["task", "spontaneous", "combo"]
HAND, ARTEFACT, RADIUS_MM = [-38, -22, 56], [-30, 40, 30], 10


def areas(root, run, source):
    """One run, whose own visual task stays in its events table."""
    stem = root / "sub-01" / "func" / "sub-01_task-added"
    stem.parent.mkdir(parents=True)
    for path in source.rglob(f"{run}_*"):
        if path.name.endswith(("timeseries.tsv", "brain_mask.nii.gz", "preproc_bold.json")):
            shutil.copyfile(path, f"{stem}{path.name.removeprefix(run)}")
    image = nib.load(next(source.rglob(f"{run}_*preproc_bold.nii.gz")))
    bold = image.get_fdata(dtype=np.float32)
    brain = nib.load(next(root.rglob("*mask.nii.gz"))).get_fdata() > 0
    onsets = np.arange(12, 2 * bold.shape[3] - 12, 24.0)  # The paper's blocks of 12 s.
    visual = pd.read_csv(next(source.rglob(f"{run}_events.tsv")), sep="\t")[
        ["onset", "duration", "trial_type"]
    ]
    events = pd.concat(
        [visual, pd.DataFrame({"onset": onsets, "duration": 12, "trial_type": "hand"})]
    )
    events.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    added = Events(onsets, np.full(len(onsets), 12), ("hand",) * len(onsets))
    response = responses(added, 2.0 * np.arange(bold.shape[3]))[:, 0]
    points = apply_affine(image.affine, np.moveaxis(np.indices(brain.shape), 0, -1))
    hand, artefact = (
        np.linalg.norm(points - site, axis=3) <= RADIUS_MM for site in (HAND, ARTEFACT)
    )

    for percent in PERCENTS:
        changed = bold.copy()
        changed[hand | artefact] += (
            bold[hand | artefact].mean(axis=1, keepdims=True) * percent / 100 * response
        )
        nib.Nifti1Image(changed, image.affine).to_filename(
            f"{stem}_space-MNI152NLin6Asym_desc-preproc_bold.nii"
        )
        command(
            "bids-mrfparc", root, root / "out", "participant", "--analyses", "combo", "--no-report"
        )
        maps = {
            name: nib.load(
                next(root.rglob(f"*_contrast-hand_desc-{name}_statmap.nii.gz"))
            ).get_fdata()
            for name in MAPS
        }
        yield {"run": run, "percent": percent} | {
            name: auc(maps[name][brain], hand[brain]) for name in MAPS
        }


rows = []
for run in (
    "sub-forrest_task-oneback",
    "sub-decnef_task-perception_run-1",
    "sub-decnef_task-perception_run-2",
):
    with TemporaryDirectory() as folder:
        rows += areas(Path(folder), run, real_data() / "real")
table = pd.DataFrame(rows)
means = table.groupby("percent")[MAPS].mean()
print(table.query("percent == 0.1").round(3), means.round(3), sep="\n")
for run, row in [
    *table.query("percent == 0.1").set_index("run").iterrows(),
    ("mean", means.loc[0.1]),
]:
    verdict(f"{run}: combo's AUC at 0.1%", row["combo"], low=0.9)
    verdict(
        "  its lead over the better part",
        row["combo"] - max(row["task"], row["spontaneous"]),
        low=0,
    )

if arguments.plot:
    figure = Figure((5.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for name in MAPS:
        ax.plot(range(len(PERCENTS)), means[name], "o-", color=MAP_COLORS[name], label=name)
    ax.set_xticks(range(len(PERCENTS)), [f"{percent:g}" for percent in PERCENTS])
    ax.set(xlabel="Added response (% of the signal)", ylabel="AUC, mean of three real runs")
    ax.legend(frameon=False)
    figure.savefig(arguments.plot, dpi=110)
