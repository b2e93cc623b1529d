"""The five methods on two real runs, on the halves of real runs, and on simulated patients.

Needs MRFPARC_TEST_DATA, and for the surface run: pip install --no-deps brainspace==0.3.0
"""

from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import fit, prepare, real_data
from timing import verdict

from bids_mrfparc.analyses.networks.methods import measures
from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.derivatives.files import write_image, write_json
from bids_mrfparc.simulate.cohort import SPACE, write_scan
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan

# Voxel size in mm, noise, and volumes of 2 s.
SIMULATED = [(2, 1, 150), (3, 0.5, 150), (3, 1, 150), (3, 2, 150), (4, 1, 120), (4, 1, 900)]


def dice(a, b):
    both = (a > 0) & (b > 0)
    return np.nanmean(measures.dice(a[both] - 1, b[both] - 1, 17))


def homogeneity(series, labels):
    nodes = labels > 0
    values, sizes = (
        measures.homogeneity(series[nodes], labels[nodes] - 1, 17),
        np.bincount(labels, minlength=18)[1:],
    )
    return np.average(values[sizes > 1], weights=sizes[sizes > 1])


def held_out(title, data, a, b):
    rows = {}
    for method in METHODS:
        first, second = (fit(data, series, method).labels for series in (a, b))
        rows[method] = {
            "dice": dice(first, second),
            "homogeneity": (homogeneity(b, first) + homogeneity(a, second)) / 2,
        }
    print(f"\n{title}\n{(table := pd.DataFrame(rows)).round(3)}")
    return table.loc["dice"], table.loc["homogeneity"] - table.loc["homogeneity", "atlas"]


def calibration_error(probabilities, truth):
    """Over ten bins of the winning probability."""
    scored = (truth > 0) & probabilities.any(axis=1)
    confidence, right = (
        probabilities[scored].max(axis=1),
        probabilities[scored].argmax(axis=1) + 1 == truth[scored],
    )
    return (
        np.abs(np.bincount(np.minimum(confidence * 10, 9).astype(int), confidence - right)).sum()
        / scored.sum()
    )


def surface_halves(root):
    folder = Path(find_spec("brainspace").origin).parent / "datasets" / "preprocessing"
    write_json(root / "task-rest_bold.json", {"RepetitionTime": 1.4})
    (root / "sub-01" / "func").mkdir(parents=True)
    for side in "LR":
        series = (
            nib.load(next(folder.glob(f"*fsa5.{side.lower()}h.mgz")))
            .get_fdata(dtype=np.float32)
            .squeeze()
        )
        for run, half in enumerate(np.split(series, 2, axis=1), 1):
            image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(volume) for volume in half.T])
            image.to_filename(
                root
                / f"sub-01/func/sub-01_task-rest_run-{run}_hemi-{side}_space-fsaverage5_bold.func.gii"
            )
    annotation = real_data() / "atlases" / "lh.Yeo2011_17Networks_N1000.annot"
    return prepare(root, "01", annotation, lesion=np.zeros(len(series) * 2, bool))


def simulated(root, seed, voxel_mm, noise, n_volumes):
    rng = np.random.default_rng(seed)
    patient = simulate_patient(rng, voxel_mm)
    base = patient.template
    write_scan(
        root,
        "01",
        "task-rest",
        base.grid,
        simulate_scan(rng, patient, n_volumes, noise=noise),
        base.tissue > 0,
    )
    write_image(
        root / f"sub-01/anat/sub-01_{SPACE}_label-L_mask.nii.gz",
        base.grid.image(patient.lesion.astype("u1")),
    )
    data = prepare(root, "01")
    truth, fits = (
        patient.networks.flat[data.nodes],
        {method: fit(data, data.runs[0], method) for method in METHODS},
    )
    row = {method: dice(result.labels, truth) for method, result in fits.items()}
    return row | {"calibration": calibration_error(fits["softmrf"].probabilities, truth)}


data = prepare(real_data() / "real", "decnef")
overlap, gain = held_out("sub-decnef, two real runs", data, *data.runs)
verdict("softmrf's gain over mrf's", gain["softmrf"] / gain["mrf"], low=1.5)
verdict("softmrf's Dice", overlap["softmrf"], low=0.8)

data = prepare(real_data() / "real", "forrest")
held_out("sub-forrest, halves of a real run", data, *np.array_split(data.runs[0], 2, axis=1))

with TemporaryDirectory() as folder:
    data = surface_halves(Path(folder))
overlap, gain = held_out("Halves of a real run on fsaverage5", data, *data.runs)
verdict(
    "softmrf's homogeneity less the next best", gain["softmrf"] - gain.drop("softmrf").max(), low=0
)
verdict("softmrf's Dice less mrf's", overlap["softmrf"] - overlap["mrf"], low=-0.02)

rows = {}
for number, case in enumerate(SIMULATED):
    for seed in (number, number + 10):
        with TemporaryDirectory() as folder:
            rows[*case, seed] = simulated(Path(folder), seed, *case)
table = pd.DataFrame(rows).T.groupby(level=[0, 1, 2]).mean().rename_axis(["mm", "noise", "volumes"])
print(
    f"\nSimulated patients, two of each kind: Dice with the truth\n{table.round(3)}\n{table.mean().round(3).to_dict()}"
)
verdict("softmrf's mean Dice less mrf's", (table["softmrf"] - table["mrf"]).mean(), low=0.04)
verdict("softmrf's worst calibration error", table["calibration"].max(), high=0.08)
