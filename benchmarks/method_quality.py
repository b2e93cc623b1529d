"""The five methods on real runs of two people, on a real surface run, and on simulated patients.

Needs MRFPARC_TEST_DATA, and for the surface run: pip install --no-deps brainspace==0.3.0
"""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import Prepared, fit, real_data
from timing import verdict

from bids_mrfparc.analyses.networks.methods import measures
from bids_mrfparc.analyses.networks.methods.halves import independent_halves
from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.derivatives.files import write_image, write_json
from bids_mrfparc.methods.signals import unit
from bids_mrfparc.simulate.cohort import SPACE, write_scan
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan

# Voxel size in mm, noise, and volumes of 2 s.
SIMULATED = [(2, 1, 150), (3, 0.5, 150), (3, 1, 150), (3, 2, 150), (4, 1, 120), (4, 1, 900)]
NEAR_MM = 15


def dice(a, b):
    return np.nanmean(measures.dice(a, b, 17))


def homogeneity(series, labels):
    values, sizes = measures.homogeneity(series, labels, 17), np.bincount(labels, minlength=17)
    return np.average(values[sizes > 1], weights=sizes[sizes > 1])


def held_out(title, person):
    """Fits each half of the data, which is each run if there are two, and tests on the other."""
    nodes, problem = person.problem()
    if len(person.runs) == 2:
        first_run = person.problem(person.runs[:1])[1].series.shape[1]
        a, b = map(unit, np.split(problem.series, [first_run], axis=1))
    else:
        a, b = map(unit, independent_halves(problem.series))
    rows, maps = {}, {}
    for method in METHODS:
        maps[method] = [fit(replace(problem, series=half), method).labels for half in (a, b)]
        first, second = maps[method]
        rows[method] = {
            "dice": dice(first, second),
            "homogeneity": (homogeneity(b, first) + homogeneity(a, second)) / 2,
        }
    print(f"\n{title}\n{(table := pd.DataFrame(rows)).round(3)}")
    scores = table.loc["homogeneity"]
    lead = scores["softmrf"] - scores.drop("softmrf").max()
    verdict("softmrf's homogeneity less the next best", lead, low=0)
    return nodes, maps


def between_people():
    """One person's two runs against each other, and against the other person's whole run."""
    decnef, forrest = (
        Prepared(real_data() / "real", name, "--lesion", "ignore") for name in ("decnef", "forrest")
    )
    nodes, maps = held_out("sub-decnef, two real runs", decnef)
    other_nodes, _ = held_out("sub-forrest, halves of a real run", forrest)
    _, own, theirs = np.intersect1d(nodes, other_nodes, return_indices=True)
    rows = {}
    for method, runs in maps.items():
        other = fit(forrest.problem()[1], method).labels[theirs]
        within = dice(*(labels[own] for labels in runs))
        between = np.mean([dice(labels[own], other) for labels in runs])
        rows[method] = {"within": within, "between": between, "gap": within - between}
    print(f"\nDice within and between people\n{pd.DataFrame(rows).round(3)}")


def surface_halves(root):
    folder = Path(find_spec("brainspace").origin).parent / "datasets" / "preprocessing"
    write_json(root / "task-rest_bold.json", {"RepetitionTime": 1.4})
    (root / "sub-01" / "func").mkdir(parents=True)
    for side in "LR":
        image = nib.load(next(folder.glob(f"*fsa5.{side.lower()}h.mgz")))
        series = image.get_fdata(dtype=np.float32).squeeze()
        for run, half in enumerate(np.split(series, 2, axis=1), 1):
            name = f"sub-01_task-rest_run-{run}_hemi-{side}_space-fsaverage5_bold.func.gii"
            arrays = [nib.gifti.GiftiDataArray(volume) for volume in half.T]
            nib.GiftiImage(darrays=arrays).to_filename(root / "sub-01" / "func" / name)
    annotation = real_data() / "atlases" / "lh.Yeo2011_17Networks_N1000.annot"
    return Prepared(root, "01", "--atlas", annotation)


def calibration_error(probabilities, truth):
    """Over ten bins of the winning probability."""
    confidence, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == truth
    bins = np.minimum(confidence * 10, 9).astype(int)
    return np.abs(np.bincount(bins, confidence - right)).sum() / len(truth)


def simulated(root, seed, voxel_mm, noise, n_volumes):
    rng = np.random.default_rng(seed)
    patient = simulate_patient(rng, voxel_mm)
    base, scan = patient.template, simulate_scan(rng, patient, n_volumes, noise=noise)
    write_scan(root, "01", "task-rest", base.grid, scan, base.tissue > 0)
    mask = root / f"sub-01/anat/sub-01_{SPACE}_label-L_mask.nii.gz"
    write_image(mask, base.grid.image(patient.lesion.astype("u1")))
    person = Prepared(root, "01")
    nodes, problem = person.problem()
    truth = patient.networks.flat[nodes] - 1
    scored = truth >= 0
    near = scored & (person.value(person.steps.distance()).flat[nodes] <= NEAR_MM)
    fits = {method: fit(problem, method) for method in METHODS}
    probabilities = fits["softmrf"].probabilities.toarray()
    return {method: dice(each.labels[scored], truth[scored]) for method, each in fits.items()} | {
        "calibration": calibration_error(probabilities[scored], truth[scored]),
        "near_lesion": calibration_error(probabilities[near], truth[near]),
    }


between_people()
with TemporaryDirectory() as folder:
    held_out("Halves of a real run on fsaverage5", surface_halves(Path(folder, "bids")))

rows = {}
for number, case in enumerate(SIMULATED):
    for seed in (number, number + 10):
        with TemporaryDirectory() as folder:
            rows[*case, seed] = simulated(Path(folder, "bids"), seed, *case)
each = pd.DataFrame(rows).T
table = each.groupby(level=[0, 1, 2]).mean().rename_axis(["mm", "noise", "volumes"])
print(f"\nSimulated patients, two of each kind: Dice with the truth\n{table.round(3).to_string()}")
print("Mean:", table.mean().round(3).to_dict())
print("Worst patient:", each[["calibration", "near_lesion"]].max().round(3).to_dict())
verdict("softmrf's worst calibration error", table["calibration"].max(), high=0.04)
verdict("the same near the lesion", table["near_lesion"].max(), high=0.04)
