"""How many labels beside a lesion follow their tissue, when real runs are pushed aside.

softmrf's constants were tuned on the left hemisphere's lesions, and never on sub-decnef's second
run. This uses the right hemisphere's lesions. docs/benchmarks.md has the details.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import Prepared, copy_run, real_lesions, write_patient
from timing import verdict

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.simulate.tumour import as_mass, grow_tumour
from bids_mrfparc.spaces.domain import lesion_distance
from bids_mrfparc.spaces.grid import Volume

METHODS = ["atlas", "liu", "mrf", "softmrf"]
PUSHES = [(0, "radial"), (12, "radial"), (12, "swelling"), (6, "radial"), (-8, "radial")]
NEAR_MM = 15


def measure(patient, tumour, healthy):
    """The labels to follow are those that each method gave the same tissue in the healthy run."""
    distance = lesion_distance(tumour.lesion, grid).ravel()
    brain = Volume.read(open_volume(patient.runs[0].brain_mask.path)).data.ravel() > 0
    maps = patient.maps(METHODS)
    around = (distance > 0) & (distance <= NEAR_MM) & brain
    near = around & (tumour.carry(healthy["atlas"]) > 0)
    row = {name: np.mean((maps[name] == tumour.carry(healthy[name]))[near]) for name in METHODS}
    lesions = patient.value(patient.steps.cortex(patient.runs)).lesions
    return row | {
        "labelled": np.mean(maps["softmrf"][near] > 0),
        "others": np.sum(maps["softmrf"][around & ~near] > 0) / near.sum(),
        "probability": lesions[0]["Probability"],
        "found": any(lesion["Moved"] for lesion in lesions),
        "estimate_mm": lesions[0]["DisplacementMm"],
    }


rng, grid, rows = np.random.default_rng(1), template(3.0).grid, []
lesions = real_lesions(grid).query("side == 'R' and 20 < ml < 150")
tumours = {
    (lesion.ml, *push): grow_tumour(rng, grid, as_mass(lesion.mask, grid), *push)
    for lesion in lesions.itertuples()
    for push in PUSHES
}
for run in ("forrest", "decnef-2"):
    with TemporaryDirectory() as folder:
        path = copy_run(run, root := Path(folder, "bids"))
        person = Prepared(root, "01")
        assert person.domain.matches(grid)
        healthy = person.maps(METHODS)
        bold = np.ascontiguousarray(person.domain.orient(nib.load(path).get_fdata(dtype="f4")))
        for (ml, push_mm, growth), tumour in tumours.items():
            write_patient(root, path, person.domain, tumour.scan(rng, bold), tumour.lesion)
            case = {"run": run, "ml": ml, "push_mm": push_mm, "growth": growth}
            rows.append(case | measure(Prepared(root, "01"), tumour, healthy))
            print(pd.Series(rows[-1]).to_json(double_precision=2), flush=True)

table = pd.DataFrame(rows).drop(columns="ml")
print(table.groupby(["push_mm", "growth", "run"]).mean().round(3).to_string())
print(table.drop(columns="run").groupby(["push_mm", "growth"]).mean().round(3).to_string())
kept = table.groupby("push_mm")["softmrf"].mean()
verdict("labels that follow a push of 12 mm", kept[12], low=0.8)
verdict("labels that stay without a push", kept[0], low=0.9)
