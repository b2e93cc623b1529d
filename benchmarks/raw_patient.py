"""One real raw run from scanner to report: as it is, with no T1w, and with a lesion.

python benchmarks/raw_patient.py FOLDER [CASE...] keeps each case's dataset and report in FOLDER.
"""

import json
import resource
import shutil
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from raw_heads import DATA
from timing import verdict

from bids_mrfparc.derivatives.files import write_image, write_json
from bids_mrfparc.derivatives.preproc import native_image
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import centre_of_mass
from bids_mrfparc.spaces.resampling import moved
from bids_mrfparc.spaces.transforms import pull_back
from tests.raw_phantom import ball
from tests.real_heads import TILT, cavity, read_head

CASES = ("plain", "typical", "tilted", "alone")
FORREST = DATA / "real" / "sub-forrest"
# In the scanner's coordinates, under the left central sulcus.
LESION_MM = np.array([-33.0, -8.0, 32.0])
VISUAL = (1, 2)


def build(root, case):
    """Returns where the lesion's centre is in the T1w as it was scanned, if the case has one."""
    shutil.copytree(FORREST, root / FORREST.name, copy_function=shutil.copyfile)
    write_json(root / "dataset_description.json", {"Name": case, "BIDSVersion": "1.11.0"})
    anat, func = root / FORREST.name / "anat", root / FORREST.name / "func"
    anat.chmod(0o755)
    func.chmod(0o755)
    if case == "alone":
        (anat / "sub-forrest_T1w.nii.gz").unlink()
    if case in ("plain", "alone"):
        return None
    if case == "typical":  # 200 volumes, with slice times.
        path = next(func.glob("*_bold.nii.gz"))
        run = nib.load(path)
        order = np.r_[:156, 154:110:-1]
        write_image(
            path, nib.Nifti1Image(np.asarray(run.dataobj)[..., order], run.affine, run.header)
        )
        sidecar = {"RepetitionTime": 2.0, "SliceTiming": (np.arange(35) * 2 / 35).tolist()}
        write_json(path.with_name(path.name.replace(".nii.gz", ".json")), sidecar)
    t1w = read_head(DATA, "forrest")
    lesion = Volume(ball(t1w.grid, LESION_MM, 15), t1w.grid)
    t1w = cavity(t1w, ball(t1w.grid, LESION_MM, 30), lesion.data, brightness=0.2)
    if case == "tilted":
        t1w, lesion = moved(t1w, TILT), moved(lesion, TILT)
    write_image(anat / "sub-forrest_T1w.nii.gz", native_image(t1w.grid, t1w.data))
    mask = native_image(lesion.grid, lesion.data.astype(np.uint8))
    write_image(anat / "sub-forrest_label-lesion_roi.nii.gz", mask)
    return LESION_MM


def run(*arguments):
    """Wall and CPU seconds, and the peak of all its processes' memory in GB (Linux)."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    process = subprocess.Popen([Path(sys.executable).with_name("bids-mrfparc"), *arguments])
    peak, ended = [0.0], threading.Event()

    def watch():
        while not ended.wait(0.2):
            with suppress(OSError, IndexError):
                ids = [
                    process.pid,
                    *Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split(),
                ]
                texts = [Path(f"/proc/{i}/smaps_rollup").read_text() for i in ids]
                peak[0] = max(
                    peak[0], sum(int(text.split("Pss:")[1].split()[0]) for text in texts) * 1024e-9
                )

    threading.Thread(target=watch, daemon=True).start()
    if process.wait():
        sys.exit("The run failed.")
    ended.set()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (
        time.perf_counter() - start,
        after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
        peak[0],
    )


def read(folder, pattern):
    return Volume.read(open_volume(next(folder.rglob(pattern))))


def check(folder, case, lesion_mm):
    out = folder / case / "out"
    func = out / FORREST.name / "func"
    for path in sorted(out.glob("derivatives/preproc/*/log/*.json")):
        print(path.stem, json.loads(path.read_text()).get("RegistrationFit", ""))
    coverage = pd.read_csv(next(func.glob("*space-MNI*desc-mrf_dseg.tsv")), sep="\t")[
        "coverage"
    ].mean()
    verdict("mean coverage", coverage, low=0.8)
    seed = pd.read_csv(next(func.glob("*desc-mrf_concordance.tsv")), sep="\t")[
        ["seed_x", "seed_y", "seed_z"]
    ].values[0]
    atlas = read(func, "*space-MNI*desc-atlas_dseg.nii.gz")
    visual = atlas.grid.coordinates(np.flatnonzero(np.isin(atlas.data, VISUAL)))
    verdict(
        f"task seed {seed} to the visual networks, mm",
        np.linalg.norm(visual - seed, axis=1).min(),
        high=3,
    )
    if lesion_mm is None:
        return
    drawn = read(folder / case / "bids", "*_roi.nii.gz").data > 0
    native = read(func, "*space-T1w*desc-mrf_dseg.nii.gz").data
    verdict("labelled voxels in the native lesion", np.count_nonzero(native[drawn]), high=0)
    if inverse := next((folder / "plain").rglob("*_to-T1w_mode-image_xfm.h5"), None):
        found, expected = (
            centre_of_mass(read(func, "*space-MNI*label-L_mask.nii.gz")),
            pull_back([inverse])(lesion_mm[None]),
        )
        verdict(
            f"lesion at {found.round()} to where the intact head puts it, mm",
            np.linalg.norm(found - expected),
            high=3,
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for case in sys.argv[2:] or CASES:
        print(f"== {case}", flush=True)
        bids, out = folder / case / "bids", folder / case / "out"
        lesion_mm = build(bids, case)
        # The task is no motor task, so it has a seed only if its networks are named.
        seed = ["--task-networks", "face=1,2"]
        wall, cpu, memory = run(bids, out, "participant", "--nprocs", "2", *seed)
        verdict(f"minutes ({cpu / 60:.1f} of CPU)", wall / 60, high=10)
        verdict("memory of all processes, GB", memory, high=4)
        check(folder, case, lesion_mm)
