"""How much of the cortical grey matter gets a label in real runs, and how much else does."""

import numpy as np
import pandas as pd
from nilearn.datasets import load_mni152_gm_template
from prepared import Prepared, real_data
from timing import verdict

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.tissue import CSF, WHITE, template_tissue

SITES = {"hand knob": (38, -22, 56), "Broca": (50, 22, 12)}
SITE_MM = 12

tissue, image = template_tissue(), load_mni152_gm_template(resolution=1)
grid = tissue.grid
grey = Volume.of(image.get_fdata(dtype=np.float32), image.affine).on(grid)
liberal = Volume.read(open_volume(real_data() / "atlases" / "Yeo17_liberal_1mm.nii.gz")).on(grid)
regions = {"cortex": grid.coordinates(np.flatnonzero((liberal > 0) & (grey >= 0.3)))}
mirrored = np.column_stack([np.abs(regions["cortex"][:, 0]), regions["cortex"][:, 1:]])
for name, site in SITES.items():
    regions[name] = regions["cortex"][np.linalg.norm(mirrored - site, axis=1) <= SITE_MM]
for name, kind in (("deep white matter", WHITE), ("ventricles", CSF)):
    regions[name] = grid.coordinates(np.flatnonzero(tissue.data == kind))

rows = {}
for name in ("decnef", "forrest"):
    for atlas in ("Yeo17Ribbon", "Yeo17"):
        person = Prepared(real_data() / "real", name, "--lesion", "ignore", "--atlas", atlas)
        labelled = Volume(
            person.maps(["atlas"])["atlas"].reshape(person.domain.shape), person.domain
        )
        rows[atlas, name] = {
            key: np.mean(labelled.at(points) > 0) for key, points in regions.items()
        }
table = pd.DataFrame(rows).T.sort_index()
print(table.round(3).to_string())
verdict("least share labelled", table.loc["Yeo17"][["cortex", *SITES]].min(axis=None), low=0.95)
