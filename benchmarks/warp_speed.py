"""The CPU time that a fetched transform, a T1w and the report each add to a run.

The templates and fMRIPrep's anatomy are stand-ins of the real files' size and form.
"""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from cpu_cost import participant_cost
from stand_ins import MNI6, MNI2009, add_anatomy, fill_templateflow
from timing import one_run

from bids_mrfparc.spaces.atlas import open_atlas, resample_atlas
from bids_mrfparc.spaces.resampling import box_grid
from bids_mrfparc.spaces.template_warp import warp_nodes
from bids_mrfparc.spaces.templates import find_mapping


def warp_seconds(mm):
    atlas, grid = open_atlas("Yeo17"), box_grid((-96.5, -132.5, -78.5), (95.5, 95.5, 113.5), mm)
    start = time.process_time()
    transform = find_mapping(MNI6, MNI2009, "atlas", atlas.path).transform
    resample_atlas(atlas.path, warp_nodes(transform, grid), grid)
    return time.process_time() - start


def cost(root, *flags):
    with TemporaryDirectory() as out:
        return participant_cost(root, out, *flags)


with TemporaryDirectory() as name:
    root, home = Path(name, "bids"), Path(name, "templates")
    os.environ["TEMPLATEFLOW_HOME"] = str(home)
    fill_templateflow(home)
    warp_seconds(10)  # It loads the kernel.
    for mm in (3.4, 2):
        print(f"warping the atlas onto {mm} mm: {warp_seconds(mm):.2f} s")

    one_run(root, voxel_mm=2, n_volumes=150)
    for path in list(root.rglob(f"*{MNI6}*")):
        path.rename(path.with_name(path.name.replace(MNI6, MNI2009)))
    cost(root, "--no-report")  # It compiles the kernels.
    bare = cost(root, "--no-report")
    add_anatomy(root / "derivatives" / "preproc" / "sub-01" / "anat", "01", MNI2009)
    whole, with_t1w = cost(root), cost(root, "--no-report")
    print(f"the default analyses: {bare[0]:.1f} s and {bare[1]:.2f} GB")
    print(f"a T1w adds {with_t1w[0] - bare[0]:.1f} s, in {with_t1w[1]:.2f} GB")
    print(f"the report adds {whole[0] - with_t1w[0]:.1f} s, in {whole[1]:.2f} GB")
