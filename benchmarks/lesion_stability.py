"""How many labels more than 10 mm from a lesion change, when real masks full of noise are laid over a real run."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from prepared import fit, prepare, real_data

from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.session.denoise import mask_lesion
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.domain import lesion_distance

rng, rows = np.random.default_rng(0), []
with TemporaryDirectory() as folder:
    root = Path(
        shutil.copytree(real_data() / "real", Path(folder, "real"), copy_function=shutil.copyfile)
    )
    intact = prepare(root, "forrest", policy="ignore")
    grid = intact.grid
    before = {
        method: grid.scatter(intact.nodes, fit(intact, intact.runs[0], method).labels)
        for method in METHODS
    }
    path = next(root.rglob("sub-forrest*preproc_bold.nii.gz"))
    image = nib.load(path)
    bold = image.get_fdata(dtype=np.float32)
    path.unlink()
    for mask in pd.read_csv(real_data() / "lesions" / "lesions.tsv", sep="\t").itertuples():
        lesion = mask_lesion(
            open_volume(real_data() / "lesions" / mask.file), [], grid, LesionOptions()
        )
        noisy, inside = bold.copy(), np.asanyarray(grid.image(lesion.astype(np.uint8)).dataobj) > 0
        noisy[inside] = bold[inside] * rng.normal(1, 0.1, bold[inside].shape)
        nib.Nifti1Image(noisy, image.affine).to_filename(path.with_suffix(""))
        data, distance = prepare(root, "forrest", lesion=lesion), lesion_distance(lesion, grid)
        row = {"ml": mask.ml}
        for method, labels in before.items():
            after, far = (
                grid.scatter(data.nodes, fit(data, data.runs[0], method).labels),
                (distance > 10) & (labels > 0),
            )
            row[method] = 100 * np.mean(after[far] != labels[far])
        rows.append(row)

table = pd.DataFrame(rows)
sizes = table.groupby(pd.cut(table.pop("ml"), [0, 10, 50, 300]), observed=True)
print("Percent of far labels that changed")
print(sizes.mean().assign(masks=sizes.size()).round(1))
print("Worst:", table.max().round(1).to_dict())
