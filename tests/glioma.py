"""A real glioma patient's scans as an fMRIPrep dataset, with transforms that ANTs itself wrote.

The tumour's outline is a BraTS tool's, which ANTs moves onto each scan. The T2w is made from the
T1w, and the BOLD run is simulated.
"""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.preprocess import preprocess
from bids_mrfparc.cli.progress import Display
from bids_mrfparc.dataset.index import Index, find_datasets
from bids_mrfparc.formats.names import File
from bids_mrfparc.session.lesion import resolve_lesion
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.lesion import mask_lesion
from tests.study import SPACE, Study, save, settings_for

CASES = ("T1w", "contrast", "T2w", "BraTS")
VOXEL_MM = 2.0


class Glioma:
    def __init__(self, data: Path, folder: Path):
        import ants

        self.ants, self.heads, self.folder = ants, data / "heads", folder
        self.t1w, self.seg = self._read("T1w"), self._read("brats_seg")
        self.from_brats = self._rigid(brats := self._read("brats_t1"), "brats")
        self.brain = self._on_t1w(brats > 0)
        self.tumour = self._on_t1w(self.seg)
        base = template(4.0)
        fixed = ants.image_read(str(save(folder / "template.nii", base.t1w, base.grid.affine)))
        fit = ants.registration(
            fixed,
            self.t1w * self.brain,
            "SyN",
            write_composite_transform=True,
            outprefix=str(folder / "warp"),
        )
        self.warp, self.inverse = fit["fwdtransforms"], fit["invtransforms"]

    def study(self, case, folder, voxel_mm=6.0):
        """The dataset, its flags, and ANTs' transforms of its mask in ANTs' order."""
        study = Study(folder)
        study.add_run(voxel_mm=voxel_mm)
        raw, anat = study.root / "sub-01" / "anat", study.preproc / "sub-01" / "anat"
        raw.mkdir(parents=True), anat.mkdir()
        shutil.copy(self.heads / "tumour_T1w.nii.gz", raw / "sub-01_T1w.nii.gz")
        t1w = nib.as_closest_canonical(nib.load(raw / "sub-01_T1w.nii.gz"))
        t1w.to_filename(anat / "sub-01_desc-preproc_T1w.nii.gz")
        self.brain.to_filename(str(anat / "sub-01_desc-brain_mask.nii.gz"))
        shutil.copy(self.warp, anat / f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5")
        shutil.copy(self.inverse, anat / f"sub-01_from-{SPACE}_to-T1w_mode-image_xfm.h5")

        mask, flags, transforms = raw / "sub-01_label-lesion_roi.nii.gz", [], [self.warp]
        if case == "T1w":
            self.tumour.to_filename(str(mask))
        elif case == "BraTS":
            (folder / "brats").mkdir()
            shutil.copy(self.heads / "tumour_brats_t1.nii.gz", folder / "brats" / "01_t1.nii.gz")
            mask = folder / "brats" / "01_seg.nii.gz"
            shutil.copy(self.heads / "tumour_brats_seg.nii.gz", mask)
            flags, transforms = ["--lesion-dir", mask.parent], [self.warp, self.from_brats]
        else:
            scan, to_t1w = self._contrast_scan() if case == "contrast" else self._t2w()
            name = "sub-01_ce-gad_T1w.nii.gz" if case == "contrast" else "sub-01_T2w.nii.gz"
            scan.to_filename(str(raw / name))
            drawn = self.ants.apply_transforms(
                scan, self.tumour, [to_t1w], "nearestNeighbor", whichtoinvert=[True]
            )
            drawn.to_filename(str(mask))
            transforms.append(to_t1w)
        return study, flags, mask, transforms

    def by_ants(self, mask, transforms):
        """On the voxels of `template(VOXEL_MM)`: True if any of the 8 points in one is lesion."""
        grid = template(VOXEL_MM).grid
        fine = np.zeros(np.multiply(grid.shape, 2), np.uint8)
        affine = grid.affine @ from_matvec(np.eye(3) / 2, [-0.25] * 3)
        reference = self.ants.image_read(str(save(self.folder / "fine.nii", fine, affine)))
        moving = self.ants.image_read(str(mask))
        moved = self.ants.apply_transforms(reference, moving, transforms, "nearestNeighbor").numpy()
        return moved.reshape(grid.shape[0], 2, grid.shape[1], 2, -1, 2).any(axis=(1, 3, 5))

    def _contrast_scan(self):
        """The real one, with the head 12 mm away."""
        scan = self._read("ce-gad_T1w")
        scan.set_origin(tuple(np.add(scan.origin, [8, -4, 8])))
        return scan, self._rigid(scan, "contrast")

    def _t2w(self):
        """Fluid bright, white matter dark, the tumour brighter, on a grid of its own."""
        t1w, brain = self.t1w.numpy(), self.brain.numpy() > 0
        white = np.percentile(t1w[brain], 90)
        inside = np.maximum(1.4 * white - t1w, 0) + 0.5 * white * (self.tumour.numpy() > 0)
        t2w = self.t1w.new_image_like(np.where(brain, inside, 0.4 * t1w).astype(np.float32))
        pose = self.ants.create_ants_transform(
            "Euler3DTransform", center=self.ants.get_center_of_mass(self.brain)
        )
        pose.set_parameters([0.15, -0.06, 0.1, -7, 9, -5])
        self.ants.write_transform(pose, path := str(self.folder / "t2w.mat"))
        grid = self.ants.resample_image(t2w, (1.5, 1.5, 3))
        return self.ants.apply_transforms(grid, t2w, [path], whichtoinvert=[True]), path

    def _read(self, name):
        return self.ants.image_read(str(self.heads / f"tumour_{name}.nii.gz"))

    def _rigid(self, scan, name):
        fixed = self.ants.resample_image(self.t1w, (2, 2, 5.5))
        fit = self.ants.registration(
            fixed,
            scan,
            "Rigid",
            outprefix=str(self.folder / name),
            aff_iterations=(200, 100, 30),
            aff_shrink_factors=(4, 2, 1),
            aff_smoothing_sigmas=(2, 1, 0),
        )
        return fit["fwdtransforms"][0]

    def _on_t1w(self, labels):
        return self.ants.apply_transforms(self.t1w, labels, [self.from_brats], "nearestNeighbor")


def by_us(study, flags):
    """The lesion on the voxels of `template(VOXEL_MM)`, after any registration that it needs."""
    settings = settings_for(study.root, study.out, "--nprocs", 1, *flags)
    run = File.parse(study.one("*_bold.nii.gz"), "fmriprep", study.preproc)
    grid = template(VOXEL_MM).grid
    with (
        Display(settings.running.verbose) as display,
        preprocess(find_datasets(study.root), ["01"], settings, ANALYSES, display) as done,
    ):
        assert done.ready == ["01"]
        lesion = resolve_lesion(Index(done.datasets, "01"), run, settings.lesion)
        return mask_lesion(lesion.mask.image, lesion.transforms, grid, settings.lesion)


def errors_mm(found, expected):
    """Between the centres, and from a voxel of one to the other: the 99th percentile."""
    centres = np.subtract(ndimage.center_of_mass(found), ndimage.center_of_mass(expected))
    apart = [
        ndimage.distance_transform_edt(~a)[b] for a, b in [(found, expected), (expected, found)]
    ]
    return VOXEL_MM * np.linalg.norm(centres), VOXEL_MM * np.percentile(np.concatenate(apart), 99)
