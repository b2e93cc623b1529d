"""What the checks make of right and wrong registrations of real scans.

python benchmarks/raw_fit.py FOLDER, with the FOLDER of raw_heads.py.
"""

import logging
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from raw_heads import DATA, HEADS, TARGET, measure, passes, result
from scipy import ndimage
from scipy.spatial.transform import Rotation
from timing import verdict

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.checks import judge_rigid
from bids_mrfparc.preproc.head import coarse_head, flatten
from bids_mrfparc.preproc.normalise import normalise
from bids_mrfparc.preproc.strip import extract_brain, rough_brain
from bids_mrfparc.spaces.coregister import coregister, measure_rigid
from bids_mrfparc.spaces.resampling import narrow, widen
from tests.real_heads import read_scan

MIDDLE = from_matvec(np.eye(3), [0, -20, 10])
SCANS = HEADS | {
    "stroke-T2w": "heads/stroke_T2w.nii.gz",
    "forrest-bold": "real/sub-forrest/func/sub-forrest_task-oneback_bold.nii.gz",
    "dicom-bold": "dicom/bold",
}
FAULTS = {
    "tumour": ("back to front", "scalp left on"),
    "cropped": ("back to front", "nodded by 90°"),
}
# A warp is wrong if a tenth of the brain is further than this from where it belongs.
WRONG_MM = 5
ONE_PERSON = [
    ("tumour", "tumour-gad"),
    ("tumour", "tumour-brats"),
    ("forrest", "forrest-bold"),
    ("dicom", "dicom-bold"),
]
TWO_PEOPLE = [("tumour", "stroke-T2w"), ("dicom", "stroke-T2w"), ("forrest", "dicom")]


def turn(axis, degrees):
    matrix = from_matvec(Rotation.from_euler(axis, degrees, degrees=True).as_matrix())
    return MIDDLE @ matrix @ np.linalg.inv(MIDDLE)


def misled(head, fault):
    """The head as a failed search or a failed stripping would hand it to the registration."""
    if fault == "scalp left on":
        return replace(head, brain=widen(head.brain, head.image.grid, 14))
    turns = {"back to front": turn("z", 180), "nodded by 90°": turn("x", 90)}
    return replace(head, pose=head.pose @ turns[fault])


def warp_points(head, is_t1w=True):
    return normalise(head, TARGET, 0, is_t1w).to_scan()(TARGET.image.grid.coordinates())


def scalp_pulled_in(points):
    """The deep brain fits, and the template's outer 10 mm reach up to 12 mm too far."""
    grid = TARGET.image.grid
    beyond_core = ndimage.distance_transform_edt(~narrow(TARGET.brain, grid, 10), grid.zooms)
    outward = points - points[TARGET.brain.ravel()].mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return points + 1.2 * np.minimum(beyond_core, 10).reshape(-1, 1) * outward


def warps(folder):
    """The description of each, its kind of scan, the head, its points and the right points."""
    for name in HEADS:
        found = result(folder, name, "plain")
        head, right = found["head"], found["points"]
        for axis, shift in zip("xyz", 6 * np.eye(3), strict=True):
            yield f"{name}, moved by 6 mm along {axis}", "T1w", head, right + shift, right
        yield f"{name}, scalp pulled in", "T1w", head, scalp_pulled_in(right), right
        for fault in FAULTS.get(name, ()):  # SyN does its best to hide these.
            yield f"{name}, {fault}", "T1w", head, warp_points(misled(head, fault)), right
    for name in ("forrest-bold", "dicom-bold"):
        head = extract_brain(read_scan(DATA / SCANS[name]), None, is_t1w=False)
        right = warp_points(head, is_t1w=False)
        yield name, "bold", head, right, right
        wrong = warp_points(misled(head, "back to front"), is_t1w=False)
        yield f"{name}, back to front", "bold", head, wrong, right


@cache
def prepared(name):
    """The image, its scan's grid, and its brain."""
    scan = read_scan(DATA / SCANS[name])
    if name.endswith("bold"):
        return flatten(coarse_head(scan)), scan.grid, None
    head = rough_brain(scan)
    return head.image, scan.grid, head.brain


def rigid_passes(rigid, name):
    try:
        judge_rigid(rigid, File.parse(Path("bold.nii" if "bold" in name else "T2w.nii")))
    except InputError:
        return False
    return True


def rigid_fits():
    """The description of each, whether it is right, and whether it passes."""
    for first, second in ONE_PERSON + TWO_PEOPLE:
        (fixed, _, region), (moving, view, brain) = prepared(first), prepared(second)
        rigid, right = (
            coregister(fixed, region, moving, view, 0, brain),
            (first, second) in ONE_PERSON,
        )
        yield f"{second} on {first}: {rigid.agreement:.2f}", right, rigid_passes(rigid, second)
        if right:
            shifted = rigid.matrix @ from_matvec(np.eye(3), [0, 4, 3])
            wrong = measure_rigid(fixed, region, moving, view, shifted)
            yield f"  moved by 5 mm: {wrong.agreement:.2f}", False, rigid_passes(wrong, second)


if __name__ == "__main__":
    logging.disable()
    mistakes = 0
    for title, suffix, head, points, right in warps(Path(sys.argv[1])):
        fit = measure(head, points)
        error = np.percentile(np.linalg.norm(points - right, axis=1)[TARGET.brain.ravel()], 90)
        passed = passes(fit, suffix)
        measures = f"whole {fit.whole:.2f}, core {fit.core:.2f}, rim {fit.rim:.2f}"
        measures += f", outside {fit.outside:.2f}"
        print(f"{title}: {error:.1f} mm off, {measures}, passes: {passed}", flush=True)
        mistakes += passed == (error > WRONG_MM)
    for title, right, passed in rigid_fits():
        print(f"{title}, passes: {passed}", flush=True)
        mistakes += passed != right
    verdict("wrong ones passed, or right ones refused", mistakes, high=0)
