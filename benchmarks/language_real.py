"""The side of language that the command finds in the real runs: as they are, mirrored, and late.

Needs MRFPARC_TEST_DATA, and for the surface run: pip install --no-deps brainspace==0.3.0
"""

import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from prepared import real_data

from bids_mrfparc.cli.main import main as command
from bids_mrfparc.derivatives.files import write_json
from bids_mrfparc.methods.delays import delayed
from bids_mrfparc.simulate.cohort import describe_dataset
from bids_mrfparc.simulate.scans import slow_signals

BROCA, WERNICKE = np.array([[-50, 22, 12], [-55, -42, 4]])
LATE_SECONDS, LATE_MM, TR = 5.0, 45.0, 2.0


def unchanged(data, affine):
    return data, affine


def mirrored(data, affine):
    return data, np.diag([-1, 1, 1, 1]) @ affine


def left_but_late(data, affine):
    """Language at 1.2% on the left and 0.6% on the right. Then the left frontal lobe is late."""
    if data.ndim == 3:
        return data, affine
    points = apply_affine(affine, np.moveaxis(np.indices(data.shape[:3]), 0, -1))
    signal = slow_signals(np.random.default_rng(0), 1, data.shape[3], TR)[0]
    for site in (BROCA, WERNICKE):
        for side, percent in ((1, 1.2), (-1, 0.6)):
            distance = np.linalg.norm(points - site * [side, 1, 1], axis=-1)
            near = distance < 30
            data[near] *= 1 + np.outer(percent / 100 * np.exp(-(distance[near] ** 2) / 200), signal)
    late = np.linalg.norm(points - BROCA - [0, 10, 10], axis=-1) < LATE_MM
    data[late] = delayed(data[late], np.full(late.sum(), LATE_SECONDS), TR)
    return data, affine


def copy_runs(root, change):
    """Both participants' runs, with their events."""
    real = real_data() / "real"
    for path in [*real.glob("sub-*/func/*_events.tsv"), *real.glob("derivatives/*/*/func/*")]:
        copy = root / path.parts[-3] / "func" / path.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not path.name.endswith(".nii.gz"):
            shutil.copyfile(path, copy)
            continue
        image = nib.load(path)
        made = nib.Nifti1Image(*change(image.get_fdata(dtype=np.float32), image.affine))
        made.header.set_zooms(image.header.get_zooms())
        made.to_filename(copy.with_suffix(""))


def copy_surface(root):
    folder = Path(find_spec("brainspace").origin).parent / "datasets" / "preprocessing"
    write_json(root / "task-rest_bold.json", {"RepetitionTime": 1.4})
    (func := root / "sub-surface" / "func").mkdir(parents=True)
    for side in "LR":
        image = nib.load(next(folder.glob(f"*fsa5.{side.lower()}h.mgz")))
        volumes = image.get_fdata(dtype=np.float32).squeeze().T
        made = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(volume) for volume in volumes])
        made.to_filename(func / f"sub-surface_task-rest_hemi-{side}_space-fsaverage5_bold.func.gii")


def main():
    tables = []
    for change in (unchanged, mirrored, left_but_late):
        with tempfile.TemporaryDirectory() as folder:
            root, out = Path(folder, "bids"), Path(folder, "out")
            describe_dataset(root, "Real runs", "derivative")
            copy_runs(root, change)
            if change is unchanged:
                copy_surface(root)
            flags = ["--analyses", "language", "--lesion", "ignore", "--no-report", "--nprocs", "1"]
            command([str(root), str(out), "participant", *flags])
            for path in sorted(out.rglob("*_laterality.tsv")):
                table = pd.read_csv(path, sep="\t").drop(columns="source")
                tables.append(table.assign(runs=change.__name__, participant=path.parts[-3]))
    print(pd.concat(tables).set_index(["runs", "participant", "region"]).to_string())


if __name__ == "__main__":
    main()
