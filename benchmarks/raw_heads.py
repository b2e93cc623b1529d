"""Every real T1w of the test data on the template: as it is, and under each change.

python benchmarks/raw_heads.py FOLDER [HEAD[:CASE,...]...] draws each head's cases in FOLDER.
It keeps the results there, and makes only those that are missing. The pictures show faces.
"""

import logging
import os
import pickle
import sys
import time
from dataclasses import asdict
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from timing import verdict

sys.path.append(str(Path(__file__).parents[1]))

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.checks import judge_warp
from bids_mrfparc.preproc.normalise import Target, measure_warp, normalise
from bids_mrfparc.preproc.strip import extract_brain, generous_brain
from bids_mrfparc.preproc.template import NILEARN_SPACE, find_template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import moved, resample, resample_mask, sample, widen
from tests import real_heads
from tests.real_heads import HEADS, TILT, read_head, surface_lesion

if "MRFPARC_TEST_DATA" not in os.environ:
    sys.exit("Set MRFPARC_TEST_DATA to the folder of test data.")
DATA = Path(os.environ["MRFPARC_TEST_DATA"])
CASES = ("plain", "awkward", "contrast", "stripped", "mp2rage", "cavity", "masked")
# A scan is not given what it has already, and MP2RAGE has neither contrast agent nor stripping.
POINTLESS = {"tumour-gad": ("contrast", "mp2rage"), "tumour-brats": ("mp2rage", "stripped")}
# Each head's cavity: its direction from the brain's middle, and its radius in mm.
CAVITIES = {
    "forrest": ((-1, 0, 0.3), 55),
    "dicom": ((1, 0.3, -0.6), 35),
    "tumour": ((1, -0.3, 0.3), 45),
    "coarse": ((0, 1, 0.4), 45),
    "cropped": ((-0.5, -1, 0.2), 40),
    "ch2": ((0.4, 0, 1), 25),
    "tumour-gad": ((-1, 0.3, -0.6), 35),
    "tumour-brats": ((-1, -0.3, 0.3), 45),
}
TARGET = Target.of(find_template(NILEARN_SPACE).brain())


@cache
def scanned(name):
    return read_head(DATA, name)


def changed(folder, name, case):
    """The T1w, and the cavity that was painted into it, if any."""
    t1w = scanned(name)
    if case == "plain":
        return t1w, None
    plain = result(folder, name, "plain")["head"]
    brain = resample_mask(Volume(plain.brain, plain.image.grid), t1w.grid)
    if case == "awkward":  # All at once: a strong bias, a long neck, thick slices and a tilt.
        t1w = real_heads.long_neck(real_heads.strong_bias(t1w, brain), brain)
        return moved(real_heads.thick_slices(t1w), TILT), None
    if case in ("cavity", "masked"):
        lesion = surface_lesion(brain, t1w.grid, *CAVITIES[name])
        return real_heads.cavity(t1w, brain, lesion), Volume(lesion, t1w.grid)
    bias = resample(Volume(plain.bias, plain.image.grid), t1w.grid, outside=None).data
    return getattr(real_heads, case)(Volume(t1w.data / bias, t1w.grid), brain), None


def result(folder, name, case):
    path = folder / f"{name}_{case}.pickle"
    if not path.exists():
        t1w, lesion = changed(folder, name, case)
        start = time.process_time()
        head = extract_brain(t1w, lesion if case == "masked" else None)
        to_scan = normalise(head, TARGET, 0).to_scan()
        found = {"head": head, "seconds": time.process_time() - start}
        found["points"] = to_scan(TARGET.image.grid.coordinates())
        if lesion:
            painted = resample_mask(lesion, head.image.grid)
            found["lesion_ml"] = painted.sum() * head.image.grid.voxel_ml
            found["lesion_kept"] = generous_brain(head)[painted].mean()
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def measure(head, points):
    """`points` says where each of the template's voxels lies in the head."""
    return measure_warp(head, TARGET, lambda _: points)


def passes(fit, suffix="T1w"):
    try:
        judge_warp(fit, File.parse(Path(f"sub-1_{suffix}.nii")), NILEARN_SPACE)
    except InputError:
        return False
    return True


def row(folder, name, case):
    found, inside = result(folder, name, case), TARGET.brain.ravel()
    expected = result(folder, name, "plain")["points"][inside]
    if case == "awkward":
        expected = apply_affine(TILT, expected)
    distances = np.linalg.norm(found["points"][inside] - expected, axis=1)
    head = found["head"]
    fit = measure(head, found["points"])
    beside = widen(head.abnormal, head.image.grid, 10) & ~head.abnormal
    near = Volume(beside, head.image.grid).at(expected)
    return {
        "head": name,
        "case": case,
        "passes": passes(fit),
        **asdict(fit),
        "median_mm": np.median(distances),
        "p95_mm": np.percentile(distances, 95),
        "near_lesion_mm": np.median(distances[near]) if "lesion_ml" in found else None,
        "brain_ml": head.brain.sum() * head.image.grid.voxel_ml,
        "cavities_ml": head.cavities.sum() * head.image.grid.voxel_ml,
        **{key: found.get(key) for key in ("lesion_ml", "lesion_kept", "seconds")},
    }


def draw(folder, name, cases):
    """The head in the template's frame: its own mask red, cavities cyan, the template's yellow."""
    figure, axes = plt.subplots(3, len(cases), figsize=(2.2 * len(cases), 6.6), squeeze=False)
    shape = TARGET.brain.shape
    for case, column in zip(cases, axes.T, strict=True):
        found = result(folder, name, case)
        head = found["head"]
        image, brain, cavities = (
            sample(Volume(data, head.image.grid), found["points"]).reshape(shape)
            for data in (head.image.data, head.brain, head.cavities)
        )
        white = TARGET.image.data > np.percentile(TARGET.image.data[TARGET.brain], 62)
        top = 1.2 * np.percentile(image[TARGET.brain], 90)
        for axis, (plot, index) in enumerate(zip(column, (24, 30, 32), strict=True)):
            plot.imshow(image.take(index, axis).T, cmap="gray", vmin=0, vmax=top, origin="lower")
            for mask, colour in ((brain, "r"), (cavities, "c"), (white, "y")):
                plot.contour(mask.take(index, axis).T, [0.5], colors=colour, linewidths=0.5)
            plot.axis("off")
        column[0].set_title(f"{name}, {case}", fontsize=9)
    figure.subplots_adjust(0, 0, 1, 0.96, 0.02, 0.02)
    figure.savefig(folder / f"{name}.png")
    plt.close(figure)


if __name__ == "__main__":
    logging.disable()
    folder, rows = Path(sys.argv[1]), []
    folder.mkdir(exist_ok=True)
    for wanted in sys.argv[2:] or HEADS:
        name, _, listed = wanted.partition(":")
        cases = [case for case in CASES if case not in POINTLESS.get(name, ())]
        if listed:
            cases = listed.split(",")
        rows += [row(folder, name, case) for case in cases]
        draw(folder, name, cases)
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False))
    verdict("refused", np.count_nonzero(~table["passes"]), high=0)
    verdict(
        "largest median distance from the plain scan's warp, mm", table["median_mm"].max(), high=3
    )
