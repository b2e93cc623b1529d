"""What the measures of fit give for wrong registrations of a real head."""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from raw_heads import FORREST, real_t1w
from scipy import ndimage

from bids_mrfparc.formats.images import open_image, stream_volumes
from bids_mrfparc.preproc.head import coarse_head, extract_brain, flatten, foreground
from bids_mrfparc.preproc.normalise import ANATOMICAL, Target, measure_warp, normalise
from bids_mrfparc.preproc.template import find_template
from bids_mrfparc.spaces.coregister import coregister, measure_rigid
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import crop, widen

t1w = real_t1w()
coarse = coarse_head(t1w)
grid, none = coarse.grid, np.zeros(coarse.grid.shape, bool)
head = extract_brain(coarse, none)

run = open_image(next((FORREST / "func").glob("*_bold.nii.gz")))
mean = Volume.of(sum(volume / run.n_volumes for volume in stream_volumes(run)), run.affine)
fixed, brain = (crop(Volume(data, grid), head.brain, 12) for data in (head.image.data, head.brain))
images = fixed, brain.data, flatten(coarse_head(mean)), mean.grid
right = coregister(*images, seed=0)
print(f"run on the T1w: {right.agreement:.2f}")
for mm in (4, 10):
    moved = [
        measure_rigid(*images, right.matrix @ from_matvec(np.eye(3), mm * axis))
        for axis in np.eye(3)
    ]
    listed = ", ".join(
        f"{m.agreement:.2f}{' (better nearby)' * (m.rival > m.agreement)}" for m in moved
    )
    print(f"moved by {mm} mm along x, y, z: {listed}", flush=True)

whole = ndimage.binary_fill_holes(
    ndimage.binary_closing(foreground(head.image.data) | head.brain, iterations=4)
)
bright = Volume(head.image.data * np.where(head.brain, 1, 3), grid)
unstripped, target = (
    replace(head, image=bright, brain=whole & widen(head.brain, grid, 16)),
    Target.of(find_template().brain(), 2),
)
to_scan = normalise(unstripped, t1w.grid, none, target, ANATOMICAL, 0).to_scan()
agreement, rim = measure_warp(unstripped, t1w.grid, none, target, to_scan)
print(f"a bright scalp left on: edge agreement {agreement:.2f}, rim correlation {rim:.2f}")
