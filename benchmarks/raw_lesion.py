"""How far a painted lesion bends the warp of a real T1w, with and without its mask."""

import numpy as np
from raw_heads import LESION_MM, ball, painted, real_t1w
from timing import verdict

from bids_mrfparc.preproc.head import coarse_head, extract_brain
from bids_mrfparc.preproc.normalise import ANATOMICAL, Target, measure_warp, normalise
from bids_mrfparc.preproc.template import find_template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import overlap

RADII_MM = 10, 20, 30
NEAR_MM, FAR_MM = 10, 30


def warp_of(t1w, lesion=None, seed=0):
    """Where each point of the template's brain lies in the head."""
    coarse = coarse_head(t1w)
    mask = (
        np.zeros(coarse.grid.shape, bool)
        if lesion is None
        else overlap(Volume(lesion, t1w.grid), coarse.grid)
    )
    head = extract_brain(coarse, mask)
    to_scan = normalise(head, t1w.grid, mask, target, ANATOMICAL, seed).to_scan()
    print(
        "  edge agreement {:.2f}, rim correlation {:.2f}".format(
            *measure_warp(head, t1w.grid, mask, target, to_scan)
        )
    )
    return to_scan(target.image.grid.coordinates(np.flatnonzero(target.brain)))


t1w, target = real_t1w(), Target.of(find_template().brain(), 2)
intact = warp_of(t1w)
print(
    f"another seed: median {np.median(np.linalg.norm(warp_of(t1w, seed=1) - intact, axis=1)):.2f} mm",
    flush=True,
)
for radius in RADII_MM:
    lesion = ball(t1w.grid, LESION_MM, radius)
    beyond = np.linalg.norm(intact - LESION_MM, axis=1) - radius
    zones = {
        "inside": beyond <= 0,
        "near": (beyond > 0) & (beyond <= NEAR_MM),
        "far": beyond > FAR_MM,
    }
    medians = {}
    for name, mask in (("with", lesion), ("without", None)):
        error = np.linalg.norm(warp_of(painted(t1w, lesion), mask) - intact, axis=1)
        medians[name] = {zone: np.median(error[points]) for zone, points in zones.items()}
        listed = ", ".join(f"{zone} {value:.2f}" for zone, value in medians[name].items())
        print(
            f"{lesion.sum() * t1w.grid.voxel_ml:.0f} ml, {name} the mask, median mm: {listed}",
            flush=True,
        )
    verdict("far, with the mask, mm", medians["with"]["far"], high=1)
    verdict("near, with over without", medians["with"]["near"] / medians["without"]["near"], high=1)
