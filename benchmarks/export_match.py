"""How the export's two checks tell the same image and the same head from anything else."""

import os
import subprocess
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfparc.export.match import AnalysedBrain
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.preproc.strip import rough_brain
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import moved

DATA = Path(os.environ["MRFPARC_TEST_DATA"])
PEOPLE = {
    "forrest": "real/sub-forrest/anat/sub-forrest_T1w.nii.gz",
    "coarse": "heads/coarse_T1w.nii.gz",
    "tumour": "heads/tumour_T1w.nii.gz",
}
AGAIN = {"contrast": "heads/tumour_ce-gad_T1w.nii.gz", "BraTS": "heads/tumour_brats_t1.nii.gz"}


def read(path):
    return Volume.read(open_volume(DATA / path))


def analysed(scan):
    head = rough_brain(scan)
    return AnalysedBrain(Volume(head.image.data * head.brain, head.image.grid))


def main():
    scans = {name: read(path) for name, path in PEOPLE.items()}
    with TemporaryDirectory() as folder:
        command = ["dcm2niix", "-f", "T1w", "-z", "n", "-o", folder, DATA / "dicom" / "T1w"]
        subprocess.run(command, check=True, capture_output=True)
        scans["dicom"] = read(Path(folder, "T1w.nii"))
    brains = {name: analysed(scan) for name, scan in scans.items()}
    for name, scan in scans.items():
        shifted = [moved(scan, from_matvec(np.eye(3), [mm, 0, 0])) for mm in (0, 1, 2)]
        scores = ", ".join(f"{brains[name].likeness(image):.2f}" for image in shifted)
        print(f"{name}, correlation at 0, 1 and 2 mm: {scores}", flush=True)
    for name, path in AGAIN.items():
        scan, brain = read(path), brains["tumour"]
        agreement = brain.register(scan, 0).agreement
        print(f"same head, {name}: correlation {brain.likeness(scan):.2f}, edges {agreement:.2f}")
    elsewhere = moved(scans["dicom"], from_matvec(np.eye(3), [30, -40, 60]))
    agreement = brains["dicom"].register(elsewhere, 0).agreement
    print(f"same head, long neck, 78 mm away: edges {agreement:.2f}")
    for a, b in combinations(scans, 2):
        likeness, agreement = (
            brains[a].likeness(scans[b]),
            brains[a].register(scans[b], 0).agreement,
        )
        print(f"{a} and {b}: correlation {likeness:.2f}, edges {agreement:.2f}", flush=True)


if __name__ == "__main__":
    main()
