"""JDE against the GLM on a real resting ASL run, to which responses of known size are added.

Needs MRFPARC_TEST_DATA. The same run with nothing added shows what its noise alone is taken for.
The model was tuned on the right hemisphere, so by default this maps a slab of the left.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats
from timing import command, verdict

TR = 2.54
BOLD, PERFUSION = 0.015, 0.004  # of each voxel's mean signal
REACTIVITY = 0.4  # of each voxel's perfusion, where the response follows it
DEAD_RADIUS_MM = 22
SLAB_MM = -5, 40
Z_90 = stats.norm.isf(0.05)


class Case(NamedTuple):
    """In seconds and mm."""

    blocks: list[tuple[int, int]]
    dead_centre: tuple[int, int, int]
    delay: float
    bold_constant: float
    perfusion_constant: float
    follows_perfusion: bool = False


CASES = {
    "fast": Case([(35, 80), (125, 170), (215, 255)], (-45, 15, 10), 1, 2.5, 1.5),
    "slow": Case([(40, 80), (120, 160), (200, 240)], (-45, -25, 20), 0, 7, 5),
    "delayed": Case([(25, 75), (135, 185)], (-35, -65, 20), 15, 9, 7),
    "one-block": Case([(70, 190)], (-45, 15, 10), 6, 16, 12),
    "uneven": Case([(45, 105), (165, 225)], (-45, -25, 20), 5, 10, 7, follows_perfusion=True),
}
NOTHING_ADDED = {
    "nothing-40s": CASES["slow"].blocks,
    "nothing-60s": [(30, 90), (150, 210)],
    "nothing-50s": CASES["delayed"].blocks,
}


def response(times, blocks, delay, constant):
    """An exponential approach to the plateau."""

    def rise(since):
        return 1 - np.exp(-np.maximum(times - since - delay, 0) / constant)

    return sum(rise(start) - rise(end) for start, end in blocks)


def plateaus(data, w, case):
    """Of BOLD and of perfusion in each voxel, before the dead region is taken out."""
    signal = data.mean(axis=3)
    if not case.follows_perfusion:
        return BOLD * signal, PERFUSION * signal
    fields = np.random.default_rng(0).standard_normal((2, *signal.shape))
    fields = ndimage.gaussian_filter(fields, (0, 2, 2, 2))
    gains = np.exp(0.25 * fields / fields.std())
    perfusion = np.maximum(data @ w / (w @ w), 0)
    # Like real BOLD responses, these are larger where the signal fluctuates more.
    spread = data.std(axis=3) / np.median(data.std(axis=3)[signal > signal.mean()])
    return BOLD * signal * spread * gains[0], REACTIVITY * perfusion * gains[1]


def analyse(source, run, data, blocks):
    """Runs the command on a copy of the dataset. Returns its maps, grey matter and shapes."""
    with TemporaryDirectory() as scratch:
        bids, out, events = (Path(scratch, name) for name in ("bids", "out", "events.tsv"))
        for path in source.rglob("*.*"):
            copy = bids / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.name.endswith("_asl.nii.gz"):
                series = nib.Nifti1Image(data.astype(np.float32), run.affine)
                series.header.set_zooms(run.header.get_zooms())
                series.to_filename(copy)
            else:
                shutil.copyfile(path, copy)
        rows = "".join(f"{start}\t{end - start}\n" for start, end in blocks)
        events.write_text("onset\tduration\n" + rows)
        command(
            "bids-mrfparc", bids, out, "participant", "--cvr-events", events, "--no-report", *flags
        )
        converged = pd.read_csv(next(out.rglob("*_dseg.tsv")), sep="\t")["converged"]
        print(f"{converged.sum()} of {len(converged)} parcels converged")
        shapes = pd.read_csv(next(out.rglob("*_response.tsv")), sep="\t")
        maps = {
            path.name.split("desc-")[1].removesuffix(".nii.gz"): nib.load(path).get_fdata()
            for path in out.rglob("*.nii.gz")
        }
        with np.load(next(out.rglob("*_qc.npz"))) as qc:  # In RAS order.
            matter = nib.Nifti1Image(qc["matter"], qc["affine"])
    back = nib.orientations.ornt_transform(
        nib.io_orientation(matter.affine), nib.io_orientation(run.affine)
    )
    grey = (matter.as_reoriented(back).get_fdata() == 1) & (maps["parcels_dseg"] > 0)
    return maps, grey, shapes


def score_levels(maps, truth, bold_percent, alive):
    brain = maps["parcels_dseg"] > 0
    errors = {method: maps[f"{method}_deltaperf"] - truth for method in ("jde", "glm")}
    rms = {method: np.sqrt(np.mean(error[brain] ** 2)) for method, error in errors.items()}
    for method, error in errors.items():
        bias = error[brain & alive].mean() / truth[brain & alive].mean()
        covered = np.abs(error) < Z_90 * maps[f"{method}SD_deltaperf"]
        bold_error = maps[f"{method}_deltabold"] - bold_percent
        bold_covered = np.abs(bold_error) < Z_90 * maps[f"{method}SD_deltabold"]
        print(
            f"{method}: RMS error {rms[method]:.2f}, bias {bias:+.0%}; 90% intervals cover "
            f"deltaperf in {covered[brain].mean():.0%}, "
            f"deltabold in {bold_covered[brain].mean():.0%}"
        )
    verdict("JDE's error over the GLM's", rms["jde"] / rms["glm"], high=0.75)


def score_masks(maps, grey, dead):
    brain = maps["parcels_dseg"] > 0
    alive, still = (maps["reactive_probseg"][brain & region] for region in (~dead, dead))
    auc = stats.mannwhitneyu(alive, still).statistic / alive.size / still.size
    verdict("AUC for the dead region", auc, low=0.9)
    inside, outside = (maps["uncoupled_mask"][grey & region].mean() for region in (dead, ~dead))
    print(f"Uncoupled: {inside:.1%} of the dead grey matter, {outside:.1%} of the rest")
    print(f"Measured: {maps['measured_mask'][grey].mean():.1%} of the grey matter with signal")


def score_shapes(shapes, case):
    """A second hump shows as a late share of the plateau that the true response does not have."""
    late = case.delay + 30
    share = shapes[shapes["time"] > late].groupby("parcel")["perfusion"].sum()
    true = np.exp(-30 / case.perfusion_constant)
    print(
        f"Perfusion response after {late:g} s: {share.median():.1%} in the median parcel, "
        f"{share.quantile(0.95):.1%} at the 95th percentile, {true:.1%} in truth"
    )


parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to bids-mrfparc.")
parser.add_argument("--cases", nargs="+", choices=[*CASES, *NOTHING_ADDED])
parser.add_argument("--whole-brain", action="store_true")
args, flags = parser.parse_known_args()

source = Path(os.environ.get("MRFPARC_TEST_DATA") or sys.exit("Set MRFPARC_TEST_DATA."), "asl")
run = nib.load(next(source.rglob("*_asl.nii.gz")))
data, times = run.get_fdata(dtype=np.float32), TR * np.arange(run.shape[3])
kinds = np.loadtxt(next(source.rglob("*_aslcontext.tsv")), str, skiprows=1)
w = np.where(kinds == "control", 0.5, -0.5)
points = nib.affines.apply_affine(run.affine, np.moveaxis(np.indices(run.shape[:3]), 0, -1))
if not args.whole_brain:
    x, z = points[..., 0], points[..., 2]
    data[(x >= 0) | (z < SLAB_MM[0]) | (z > SLAB_MM[1])] = 0

for name in args.cases or [*CASES, *NOTHING_ADDED]:
    print(f"\n{name}")
    if name in NOTHING_ADDED:
        maps, grey, _ = analyse(source, run, data, NOTHING_ADDED[name])
        reactive = np.mean(maps["reactive_probseg"][grey] >= 0.5)
        verdict("Percent of grey matter called reactive", 100 * reactive, high=2)
        print(f"Called steal: {maps['steal_mask'][grey].mean():.1%}")
        continue
    case = CASES[name]
    dead = np.linalg.norm(points - case.dead_centre, axis=3) < DEAD_RADIUS_MM
    bold, perfusion = (plateau * ~dead for plateau in plateaus(data, w, case))
    added = bold[..., None] * response(times, case.blocks, case.delay, case.bold_constant)
    course = response(times, case.blocks, case.delay, case.perfusion_constant)
    added += perfusion[..., None] * w * course
    maps, grey, shapes = analyse(source, run, data + added, case.blocks)
    score_levels(maps, perfusion, 100 * bold / np.maximum(data.mean(axis=3), 1), ~dead)
    score_shapes(shapes, case)
    score_masks(maps, grey, dead)
