"""Writes simulated patients as a BIDS dataset with fMRIPrep-style derivatives."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from bids_mrfparc.derivatives.files import write_image, write_json, write_table
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.templates import BUNDLED_SPACE

from .patient import Patient, late_territory, simulate_patient
from .scans import Scan, simulate_scan

SPACE = f"space-{BUNDLED_SPACE}"
TR = 2.0


def simulate_cohort(
    root: Path,
    n_patients: int,
    seed: int = 0,
    voxel_mm: float = 3.0,
    n_volumes: int = 180,
    motor: bool = True,
) -> dict[str, Patient]:
    """Each patient gets a resting run, a motor run, a T1w, a lesion, electrodes and the truth.

    The truth is in derivatives/truth. The second patient hardly does the task, and blood comes
    late around the third one's lesion.
    """
    describe_dataset(root, "Simulated patients", "raw")
    for name in ("preproc", "lesions", "truth"):
        describe_dataset(root / "derivatives" / name, f"Simulated patients: {name}", "derivative")
    patients = {}
    for number in range(1, n_patients + 1):
        rng, label = np.random.default_rng([seed, number]), f"{number:02d}"
        patient = patients[label] = simulate_patient(rng, voxel_mm)
        grid, brain = patient.template.grid, patient.template.tissue > 0
        t1w = np.where(patient.lesion, 0.35, patient.template.t1w) * 255
        for dataset, ending, volume in (
            ("preproc", "desc-preproc_T1w", t1w),
            ("lesions", "label-L_mask", patient.lesion),
            ("truth", "desc-truth_dseg", patient.networks),
        ):
            path = (
                root
                / "derivatives"
                / dataset
                / f"sub-{label}"
                / "anat"
                / f"sub-{label}_{SPACE}_{ending}.nii.gz"
            )
            write_image(path, grid.image(volume.astype(np.uint8)))
        delay = late_territory(patient) if number == 3 else None
        scan = simulate_scan(rng, patient, n_volumes, TR, delay=delay)
        write_scan(root, label, "task-rest", grid, scan, brain)
        if motor:
            percent = 0.05 if number == 2 else 1.5
            scan = simulate_scan(rng, patient, n_volumes, TR, task_percent=percent, delay=delay)
            write_scan(root, label, "task-motor", grid, scan, brain)
            write_electrodes(root, label, patient)
    return patients


def write_scan(
    root: Path, label: str, entities: str, grid: Grid, scan: Scan, brain: np.ndarray
) -> None:
    stem = Path(f"sub-{label}", "func", f"sub-{label}_{entities}")
    preproc = root / "derivatives" / "preproc" / stem
    image = grid.image(scan.bold)
    image.header.set_zooms((*grid.zooms, TR))
    write_image(Path(f"{preproc}_{SPACE}_desc-preproc_bold.nii.gz"), image)
    write_json(
        Path(f"{preproc}_{SPACE}_desc-preproc_bold.json"),
        {"RepetitionTime": TR, "SkullStripped": True},
    )
    write_image(
        Path(f"{preproc}_{SPACE}_desc-brain_mask.nii.gz"), grid.image(brain.astype(np.uint8))
    )
    write_table(Path(f"{preproc}_desc-confounds_timeseries.tsv"), scan.confounds)
    if events := scan.events:
        columns = {
            "onset": events.onset,
            "duration": events.duration,
            "trial_type": np.array(events.condition),
        }
        write_table(Path(f"{root / stem}_events.tsv"), columns)


def write_electrodes(root: Path, label: str, patient: Patient) -> None:
    """A grid 10 mm apart over the lesion's motor strip. It responds over the true motor areas."""
    grid = patient.template.grid
    cortex = grid.coordinates(np.flatnonzero(patient.networks))
    side = np.sign(grid.coordinates(np.flatnonzero(patient.lesion))[:, 0].mean())
    angle, y = (
        a.ravel() for a in np.meshgrid(np.radians(np.arange(10, 75, 9)), np.arange(-52, 20, 10))
    )
    sheet = np.column_stack([side * 60 * np.cos(angle), y, 15 + 54 * np.sin(angle)])
    points = cortex[KDTree(cortex).query(sheet)[1]]
    responses = np.full(len(points), "none", object)
    for name, part in (("finger", "hand"), ("tongue", "tongue")):
        responses[patient.motor_areas[name].flat[grid.nearest(points)]] = part
    stem = root / f"sub-{label}" / "ieeg" / f"sub-{label}_{SPACE}"
    table = {
        "name": np.arange(len(points)) + 1,
        **dict(zip("xyz", points.T, strict=True)),
        "size": np.full(len(points), 4),
    }
    write_table(Path(f"{stem}_electrodes.tsv"), table | {"ecs": responses})
    write_json(
        Path(f"{stem}_coordsystem.json"),
        {"iEEGCoordinateSystem": BUNDLED_SPACE, "iEEGCoordinateUnits": "mm"},
    )


def describe_dataset(root: Path, name: str, kind: str) -> None:
    made_by = {"GeneratedBy": [{"Name": "bids-mrfparc-demo"}]}
    write_json(
        root / "dataset_description.json",
        {"Name": name, "BIDSVersion": "1.11.0", "DatasetType": kind} | made_by,
    )
