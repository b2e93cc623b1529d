"""Distortion correction: of a real run in a known field, and of real scans with real field maps.

python benchmarks/raw_distortion.py FOLDER [known] [real] [pair] keeps the datasets in FOLDER.
"""

import json
import shutil
import sys
from itertools import cycle
from pathlib import Path

import nibabel as nib
import numpy as np
import timing
from nibabel.affines import apply_affine
from nitransforms.io.itk import ITKLinearTransformArray
from raw_heads import DATA
from timing import verdict

from bids_mrfparc.dataset.fieldmaps import OppositePair, Scan
from bids_mrfparc.derivatives.files import write_json
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.methods.alignment import correlation
from bids_mrfparc.preproc.distortion import Distortion
from bids_mrfparc.preproc.field import measure_field
from bids_mrfparc.preproc.head import foreground
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import sample, within
from tests.distortion import (
    READOUT_S,
    echo_planar,
    nudged,
    sinus_field,
    write_field_map,
    write_scan,
)
from tests.raw_phantom import load, only
from tests.real_heads import convert_session

FORREST = DATA / "real" / "sub-forrest"
DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")
# Each kind meets each direction, in one or another of its forms.
FORMS = {
    "opposite": ("pair", "single", "single", "pair"),
    "phase": ("phasediff", "phases", "phases", "phasediff"),
    "direct": ("Hz", "rad/s", "T"),
}
LARGEST_MM, N_VOLUMES = 8, 14
QUICK = "--analyses networks --methods atlas --min-time 0 --denoise none --bandpass 0 0"
QUICK += " --lag-correction never --no-report --nprocs 1"


def preprocess(bids, *options):
    write_json(bids / "dataset_description.json", {"Name": "Distortion", "BIDSVersion": "1.11.0"})
    program = Path(sys.executable).with_name("bids-mrfparc")
    timing.run([program, bids, bids.parent / "out", "participant", *QUICK.split(), *options])
    return bids.parent / "out" / "derivatives" / "preproc"


def correction(out, run):
    sidecar = json.loads(only(out, f"*{run}_space*preproc_bold.json").read_text())
    return sidecar["DistortionCorrection"]


def seems_too_strong(out, run):
    return any("seems too strong" in path.read_text() for path in out.rglob(f"*{run}_*.json"))


def read_from(out, run, points):
    """Where in a run's first raw volume the stored transforms look for (n, 3) points of the T1w."""
    to_reference, to_volume = (
        ITKLinearTransformArray.from_filename(only(out, f"*{run}_*desc-{name}_xfm.txt")).to_ras()[0]
        for name in ("coreg", "hmc")
    )
    points = apply_affine(to_reference, points)
    found = apply_affine(to_volume, points)
    for path in out.rglob(f"*{run}_*desc-sdc_xfm.nii.gz"):
        field = nib.load(path)
        for axis, sign in enumerate([-1, -1, 1]):
            part = Volume.of(field.get_fdata()[..., 0, axis], field.affine)
            found[:, axis] += sign * sample(part, points, outside=None)
    return found


def brain_points(out, run):
    """Of the T1w's brain, where the run has signal."""
    brain, mean = load(out, "sub-01_desc-brain_mask.nii.gz"), load(out, f"*{run}_*coreg*.nii.gz")
    points = brain.grid.coordinates(np.flatnonzero(brain.data))
    points = points[:: max(1, len(points) // 50_000)]
    signal = sample(mean, read_from(out, run, points))
    return points[signal > 0.3 * np.median(signal[signal > 0])]


def known(folder):
    """The truth is where the undistorted run puts each point, plus the field's shift there."""
    subject, rng = folder / "bids" / "sub-01", np.random.default_rng(0)
    (subject / "anat").mkdir(parents=True)
    shutil.copyfile(only(FORREST, "*_T1w.nii.gz"), subject / "anat" / "sub-01_T1w.nii.gz")
    image = nib.load(only(FORREST, "*_bold.nii.gz"))
    series, affine = image.get_fdata(dtype=np.float32), image.affine
    volumes, later = series[..., :N_VOLUMES], series[..., 20]
    write_scan(subject / "func/sub-01_task-rest_acq-plain_bold", volumes, affine, RepetitionTime=2)
    out = preprocess(subject.parent)
    points = brain_points(out, "acq-plain")
    places, grid = read_from(out, "acq-plain", points), Volume.of(later, affine).grid
    centre, truths = places.mean(axis=0), {}
    for kind, forms in FORMS.items():
        for direction, form in zip(DIRECTIONS, cycle(forms), strict=False):
            run = f"acq-{kind}{direction.replace('-', 'minus')}"
            step = (
                READOUT_S * affine[:3, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
            )
            unit = np.abs(sinus_field(centre, 1)(places)).max() * np.linalg.norm(step)
            field = sinus_field(centre, LARGEST_MM / unit)
            sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_S}
            sidecar |= {"RepetitionTime": 2, "B0FieldSource": run}
            scanned = echo_planar(volumes, affine, field, direction)
            write_scan(subject / f"func/sub-01_task-rest_{run}_bold", scanned, affine, **sidecar)
            head, field_then = nudged(later, affine, field, centre)
            stem = subject / "fmap" / f"sub-01_{run}"
            write_field_map(
                stem, form, head, affine, field_then, direction, rng, B0FieldIdentifier=run
            )
            truths[run, form] = places + np.outer(field(places), step)
    preprocess(subject.parent)
    worst = 0
    for (run, form), truth in truths.items():
        seen, shift = within(grid, truth), np.linalg.norm(truth - places, axis=1)
        error, found = (
            np.linalg.norm(read_from(out, run, points) - truth, axis=1),
            correction(out, run),
        )
        median, high, largest = np.percentile(error[seen], [50, 95, 100])
        far = error[seen & (shift > LARGEST_MM / 2)].mean()
        print(
            f"{run} ({form}): median {median:.2f}, 95th percentile {high:.2f}, "
            f"largest {largest:.2f}, "
            f"mean where shifted over 4 mm {far:.2f}, within 1 mm {np.mean(error[seen] <= 1):.1%}, "
            f"fit {found['EdgeAgreementBefore']} to {found['EdgeAgreementAfter']}, "
            f"warned of its strength: {seems_too_strong(out, run)}"
        )
        worst = max(worst, high, far)
    verdict("worst 95th percentile, or mean where shifted over 4 mm", worst, high=1)


def real(folder):
    """The Siemens session: with its field map, a wrong sign or time, and registration alone."""
    subject = convert_session(DATA, folder / "bids")
    run = only(subject, "*_bold.nii.gz")
    sidecar = json.loads(only(subject, "*_bold.json").read_text())
    changes = {
        "right": {"B0FieldSource": "gre"},
        "wrong": {"B0FieldSource": "gre", "PhaseEncodingDirection": "j"},
        "doubled": {"B0FieldSource": "gre", "TotalReadoutTime": 2 * sidecar["TotalReadoutTime"]},
        "anatomy": {},
    }
    for name, change in changes.items():
        stem = f"sub-01_task-rest_acq-{name}_bold"
        shutil.copyfile(run, run.with_name(f"{stem}.nii.gz"))
        write_json(run.with_name(f"{stem}.json"), sidecar | change)
    run.unlink()
    out = preprocess(subject.parent, "--distortion-correction", "anatomy")
    points = brain_points(out, "acq-right")
    measured = read_from(out, "acq-right", points)
    for name in changes:
        gap = np.linalg.norm(read_from(out, f"acq-{name}", points) - measured, axis=1)
        print(name, correction(out, f"acq-{name}"))
        print("  median and 95th percentile from the field map's, mm", np.percentile(gap, [50, 95]))
    right = correction(out, "acq-right")
    verdict("gain in fit", right["EdgeAgreementAfter"] - right["EdgeAgreementBefore"], low=0.001)
    verdict("wrong sign applied", correction(out, "acq-wrong")["Applied"], high=0)
    warned = [name for name in changes if seems_too_strong(out, f"acq-{name}")]
    verdict(f"warned of too strong a correction: {warned}", warned == ["doubled"], low=1)


def pair(folder):
    """Their sidecars give j- and j, and 35.5 ms."""
    paths = [DATA / "fieldmaps" / f"dir-{name}_epi.nii.gz" for name in ("AP", "PA")]
    scans = tuple(Scan(File.parse(path), open_volume(path)) for path in paths)
    shifts = np.outer([-0.0355, 0.0355], scans[0].image.affine[:3, 1])
    hz = measure_field(OppositePair(scans, shifts), 0).hz
    before = [Volume.read(scan.image) for scan in scans]
    after = [Distortion.of(hz, v).undo(image) for v, image in zip(shifts, before, strict=True)]
    head = foreground(before[0].data + before[1].data)
    was, now = (correlation(a.data, b.data, head) for a, b in (before, after))
    verdict(f"correlation of the pair, from {was:.3f}", now, low=was)


if __name__ == "__main__":
    parts = {"known": known, "real": real, "pair": pair}
    for name in sys.argv[2:] or parts:
        print(f"== {name}", flush=True)
        parts[name](Path(sys.argv[1], name))
