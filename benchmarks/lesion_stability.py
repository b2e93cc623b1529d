"""How many far labels change, when real lesion masks full of noise are laid over a real run."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import Prepared, copy_run, real_lesions, write_patient

from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.spaces.domain import lesion_distance

FAR_MM = 10

rng, rows = np.random.default_rng(0), []
with TemporaryDirectory() as folder:
    path = copy_run("forrest", root := Path(folder, "bids"))
    intact = Prepared(root, "01")
    grid, before = intact.domain, intact.maps(METHODS)
    bold = grid.orient(nib.load(path).get_fdata(dtype=np.float32))
    for lesion in real_lesions(grid).itertuples():
        noisy = bold.copy(order="K")
        noisy[lesion.mask] *= rng.normal(1, 0.1, noisy[lesion.mask].shape)
        write_patient(root, path, grid, noisy, lesion.mask)
        patient = Prepared(root, "01")
        after = patient.maps(METHODS)
        far = (lesion_distance(lesion.mask, grid).ravel() > FAR_MM) & (before["atlas"] > 0)
        changed = {name: 100 * np.mean(after[name][far] != before[name][far]) for name in METHODS}
        effects = patient.value(patient.steps.cortex(patient.runs)).lesions
        false_push = any(effect["Moved"] for effect in effects)
        rows.append({"ml": lesion.ml, **changed, "false_push": 100.0 * false_push})

table = pd.DataFrame(rows)
sizes = table.groupby(pd.cut(table.pop("ml"), [0, 10, 50, 300]), observed=True)
print("Percent of far labels that changed, and of masks that were taken to have pushed")
print(sizes.mean().assign(masks=sizes.size()).round(1))
print("Worst:", table.max().round(1).to_dict())
