"""JDE against the GLM on a real resting ASL run, to which responses of known size are added.

Needs MRFPARC_TEST_DATA. The same run with nothing added shows what its noise alone is taken for.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from scipy import stats
from timing import command, verdict

TR = 2.54
BOLD, PERFUSION = 0.015, 0.004  # of each voxel's mean signal
DEAD_RADIUS_MM = 22
# The CO2 blocks, the dead region's centre, and the responses' delay and time constants, all in s or mm.
CASES = {
    "two blocks": ([(30, 90), (150, 210)], (38, -20, 45), 4, 12, 8),
    "one block, slower": ([(70, 190)], (-45, 15, 10), 6, 16, 12),
}


def response(times, blocks, delay, constant):
    """An exponential approach to the plateau, which is neither method's own shape."""

    def rise(since):
        return 1 - np.exp(-np.maximum(times - since - delay, 0) / constant)

    return sum(rise(start) - rise(end) for start, end in blocks)


def analyse(source, series, blocks):
    """Runs the command on a copy of the dataset, and returns its maps and its parcels' convergence."""
    with TemporaryDirectory() as scratch:
        bids, out, events = (Path(scratch, name) for name in ("bids", "out", "events.tsv"))
        for path in source.rglob("*.*"):
            copy = bids / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.name.endswith("_asl.nii.gz"):
                series.to_filename(copy)
            else:
                shutil.copyfile(path, copy)
        events.write_text(
            "onset\tduration\n" + "".join(f"{start}\t{end - start}\n" for start, end in blocks)
        )
        command(
            "bids-mrfparc",
            bids,
            out,
            "participant",
            "--cvr-events",
            events,
            "--no-report",
            *sys.argv[1:],
        )
        converged = [
            row.endswith("true")
            for row in next(out.rglob("*_dseg.tsv")).read_text().splitlines()[1:]
        ]
        print(f"{sum(converged)} of {len(converged)} parcels converged")
        maps = {
            path.name.split("desc-")[1][:-7]: nib.load(path).get_fdata()
            for path in out.rglob("*.nii.gz")
        }
        with np.load(next(out.rglob("*_qc.npz"))) as qc:  # In RAS order.
            matter = nib.Nifti1Image(qc["matter"], qc["affine"])
        back = nib.orientations.ornt_transform(
            nib.io_orientation(matter.affine), nib.io_orientation(series.affine)
        )
        return maps, matter.as_reoriented(back).get_fdata() == 1


source = Path(os.environ.get("MRFPARC_TEST_DATA") or sys.exit("Set MRFPARC_TEST_DATA."), "asl")
run = nib.load(next(source.rglob("*_asl.nii.gz")))
data, times = run.get_fdata(dtype=np.float32), TR * np.arange(run.shape[3])
w = np.where(
    np.loadtxt(next(source.rglob("*_aslcontext.tsv")), str, skiprows=1) == "control", 0.5, -0.5
)
points = nib.affines.apply_affine(run.affine, np.moveaxis(np.indices(run.shape[:3]), 0, -1))

for name, (blocks, centre, delay, bold_constant, perfusion_constant) in CASES.items():
    print(f"Added response, {name}")
    dead = np.linalg.norm(points - centre, axis=3) < DEAD_RADIUS_MM
    signal = data.mean(axis=3) * ~dead
    added = BOLD * response(times, blocks, delay, bold_constant)
    added += PERFUSION * w * response(times, blocks, delay, perfusion_constant)
    series = nib.Nifti1Image((data + signal[..., None] * added).astype(np.float32), run.affine)
    series.header.set_zooms(run.header.get_zooms())
    maps, grey = analyse(source, series, blocks)

    brain = maps["parcels_dseg"] > 0
    jde, glm = (
        np.sqrt(np.mean((maps[f"{m}_deltaperf"] - PERFUSION * signal)[brain] ** 2))
        for m in ("jde", "glm")
    )
    size = PERFUSION * signal[brain & ~dead].mean()
    print(f"RMS error in deltaperf: JDE {jde:.2f}, GLM {glm:.2f}, of a mean response of {size:.2f}")
    verdict("JDE's error over the GLM's", jde / glm, high=0.75)
    alive, still = (maps["reactive_probseg"][brain & region] for region in (~dead, dead))
    verdict(
        "AUC for the dead region",
        stats.mannwhitneyu(alive, still).statistic / alive.size / still.size,
        low=0.9,
    )
    inside, outside = (
        maps["uncoupled_mask"][grey & brain & region].mean() for region in (dead, ~dead)
    )
    print(f"Uncoupled: {inside:.1%} of the dead grey matter, {outside:.1%} of the rest")
    print(
        f"Measured: {maps['measured_mask'][grey & brain].mean():.1%} of the grey matter with signal"
    )

print("Nothing added")
maps, grey = analyse(source, run, CASES["two blocks"][0])
grey &= maps["parcels_dseg"] > 0
reactive, steal = np.mean(maps["reactive_probseg"][grey] >= 0.5), maps["steal_mask"][grey].mean()
print(f"Grey matter called reactive: {reactive:.1%}; steal: {steal:.1%}")
