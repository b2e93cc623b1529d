"""Where a mask was drawn, and its way to the template, in the trees that fMRIPrep really writes."""

import re

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.processing import conform

from bids_mrfparc import InputError
from bids_mrfparc.dataset.index import Index, find_datasets
from bids_mrfparc.dataset.lesions import find_drawn, find_lesion, find_route
from bids_mrfparc.formats.names import File
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.masks import read_mask
from bids_mrfparc.spaces.transforms import linear_matrix
from tests.drawing_tools import EXTENSIONS, save_as
from tests.raw_phantom import rigid
from tests.study import save, write

SPACE = "MNI152NLin2009cAsym"
SHAPE = (20, 24, 16)
SCANNER = rigid([-71.3, -60.2, -48.9], [9, 2, -3]) @ np.diag([8.0, 8, 8, 1])
MOVED = rigid([12, 0, 0], [0, 0, 0]) @ SCANNER
LESION = np.zeros(SHAPE, bool)
LESION[12:14, 8:11, 9:11] = True
SCAN = np.random.default_rng(0).uniform(100, 900, SHAPE).astype(np.float32)
ONE_T1W = ["v23.2.3_ds005", "v23.2.3_ds210", "v24.1.1_ds005", "v25.2.5_ds005", "v25.2.5_ds210"]
TWO_T1WS, OLD = "v21.0.2_ds000114", "v1.5.1_ds002799"


class Tree:
    """A real listing's anatomical files, with content where it is read."""

    def __init__(self, folder, listing):
        self.raw, self.folder = folder / "bids", folder / "masks"
        self.root = self.raw / "derivatives" / "fmriprep"
        self.folder.mkdir()
        names = [line.removeprefix("derivatives/fmriprep/") for line in listing.read_text().split()]
        names = [name for name in names if name.startswith("sub-") and "/anat/" in name]
        self.sub = names[0].partition("/")[0]
        for name in names:
            write(self.root / name, {} if name.endswith(".json") else "")
            if name.endswith(f"{self.sub}_desc-preproc_T1w.nii.gz"):
                save(self.root / name, SCAN, SCANNER)
            elif name.endswith("xfm.txt"):
                write_transform(self.root / name, np.eye(4))
        pipeline = {"Name": "fMRIPrep", "Version": listing.name[1:].partition("_")[0]}
        old = listing.name.startswith("v1.")
        description = {"PipelineDescription": pipeline} if old else {"GeneratedBy": [pipeline]}
        write(self.root / "dataset_description.json", description)

    def add(self, ending, data=SCAN, affine=SCANNER, root=None):
        name = f"{self.sub}_{ending}" + ("" if "." in ending else ".nii.gz")
        folder = (root or self.raw).joinpath(self.sub, *re.findall(r"ses-[a-z]+", ending), "anat")
        return save_as(folder / name, data, affine)

    def mask(self, entities="", affine=SCANNER, data=LESION):
        return self.add(f"{entities}label-lesion_roi", data, affine)

    def realign(self, session, matrix):
        (path,) = self.root.rglob(f"*_ses-{session}_from-orig_to-T1w_*")
        write_transform(path, matrix)

    def used(self, *scans):
        sources = [f"/data/{scan.relative_to(self.raw)}" for scan in scans]
        (path,) = self.root.rglob(f"{self.sub}_desc-brain_mask.json")
        write(path, {"RawSources": sources, "Type": "Brain"})

    def resolve(self, session=None):
        entities = {"sub": self.sub[4:], "space": SPACE} | ({"ses": session} if session else {})
        run = File(self.root, entities, "bold", ".nii.gz", "fmriprep", self.root)
        return Index(find_datasets(self.raw), self.sub[4:]), run, LesionOptions(folder=self.folder)

    def on_t1w(self, session=None):
        """The lesion's centre on the preprocessed T1w, or else the name of the scan to register."""
        index, run, options = self.resolve(session)
        drawn = find_drawn(index, run, options)
        if (lesion := find_route(index, drawn, run)) is None:
            return drawn.scan.path.name.removeprefix(f"{self.sub}_")
        assert f"from-T1w_to-{SPACE}_mode-image_xfm.h5" in lesion.transforms[-1].path.name
        mask = read_mask(lesion.image)
        centre = mask.grid.coordinates(np.flatnonzero(mask.data)).mean(axis=0)
        matrix = linear_matrix([file.path for file in lesion.transforms[:-1]])
        return apply_affine(matrix, centre).tolist()


def write_transform(path, matrix):
    """ITK's file for `matrix`, which moves RAS points: it holds the way back, in LPS."""
    lps = np.diag([-1, -1, 1, 1])
    back = lps @ np.linalg.inv(matrix) @ lps
    numbers = " ".join(map(str, [*back[:3, :3].flat, *back[:3, 3]]))
    text = "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_float_3_3\n"
    return write(path, f"{text}Parameters: {numbers}\nFixedParameters: 0 0 0\n")


def at(affine=SCANNER, mm=0.01):
    return pytest.approx(apply_affine(affine, np.argwhere(LESION).mean(axis=0)).tolist(), abs=mm)


@pytest.fixture
def trees(tmp_path, real_data):
    return lambda name: Tree(tmp_path, real_data / "samples" / "listings" / f"{name}_outputs.txt")


@pytest.fixture
def tree(trees):
    return trees(ONE_T1W[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("listing", "raw"),
    [*((name, "T1w") for name in ONE_T1W), (ONE_T1W[0], "acq-seg_run-01_T1w"), (ONE_T1W[0], None)],
)
def test_with_one_t1w_the_mask_needs_only_the_warp(trees, listing, raw):
    tree = trees(listing)
    if raw:
        tree.add(raw)
    tree.mask()
    assert tree.on_t1w() == at()


@pytest.mark.slow
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_each_tools_file_in_a_lesion_folder_lies_on_the_t1w(tree, extension):
    tree.add("T1w")
    save_as(tree.folder / f"patient02{extension}", LESION, SCANNER)
    assert tree.on_t1w() == at()


@pytest.mark.slow
def test_a_mask_on_a_grid_made_from_the_t1ws_lies_on_it(tree):
    tree.add("T1w")
    finer = SCANNER @ from_matvec(np.eye(3) / 2, [-0.25] * 3)
    path = tree.mask("", finer, np.kron(LESION, np.ones((2, 2, 2), np.uint8)))
    assert tree.on_t1w() == at()
    path.unlink()
    cube = conform(nib.Nifti1Image(LESION.astype(np.uint8), SCANNER), order=0, orientation="LIA")
    save_as(tree.folder / "02_lesion.mgz", np.asarray(cube.dataobj), cube.affine)
    assert tree.on_t1w() == at(mm=1)


def test_a_t1w_that_was_not_fetched_is_not_needed(tree):
    (path := tree.add("T1w")).unlink()
    path.symlink_to("../../.git/annex/objects/absent")
    tree.mask()
    assert tree.on_t1w() == at()


@pytest.mark.slow
@pytest.mark.parametrize("scan", ["ce-gad_T1w", "ses-later_T1w", "T2w", "FLAIR", "rec-trace_dwi"])
def test_a_mask_on_a_scan_that_was_not_used_has_it_registered(tree, scan):
    tree.add("T1w")
    tree.add(scan, affine=MOVED)
    mask = tree.mask(affine=MOVED)
    assert tree.on_t1w() == f"{scan}.nii.gz"
    with pytest.raises(InputError, match=f"(?s)was not registered.*{mask.name}.*extra `raw`"):
        find_lesion(*tree.resolve())


def test_the_only_raw_t1w_is_registered_if_it_is_from_another_day(tree):
    tree.add("T1w", affine=MOVED)
    tree.mask(affine=MOVED)
    assert tree.on_t1w() == "T1w.nii.gz"


@pytest.mark.parametrize("name", ["ce-gad_label-lesion_roi", "desc-T1cLesion_mask", "lesion_T1gd"])
def test_on_a_shared_grid_the_name_tells_the_contrast_scan(tree, name):
    tree.add("T1w"), tree.add("ce-gad_T1w"), tree.add(name, LESION)
    assert tree.on_t1w() == "ce-gad_T1w.nii.gz"


def test_on_a_shared_grid_a_plain_name_means_the_plain_t1w_unless_its_sidecar_says(tree, caplog):
    tree.add("T1w"), tree.add("ce-gad_T1w")
    mask = tree.mask()
    assert tree.on_t1w() == at()
    assert "ce-gad_T1w.nii.gz has the same grid" in caplog.text
    sidecar = {"SpatialReference": "bids::sub-02/anat/sub-02_ce-gad_T1w.nii.gz"}
    write(mask.with_name(mask.name.replace(".nii.gz", ".json")), sidecar)
    assert tree.on_t1w() == "ce-gad_T1w.nii.gz"


@pytest.mark.parametrize(
    ("entities", "source", "is_doubted"),
    [
        ("", "sub-02_ce-gad_T1w.nii.gz", True),
        ("run-2_", "notes.txt", True),
        ("", "notes.txt", False),
    ],
)
def test_a_mask_that_points_to_an_absent_scan_gets_a_warning(
    tree, caplog, entities, source, is_doubted
):
    tree.add("T1w")
    mask = tree.mask(entities)
    write(mask.with_name(mask.name.replace(".nii.gz", ".json")), {"Sources": [source]})
    assert tree.on_t1w() == at()
    assert ("points to another scan" in caplog.text) == is_doubted


def test_fmripreps_sidecar_tells_which_of_two_runs_on_one_grid_it_used(tree):
    _, second = tree.add("run-1_T1w"), tree.add("run-2_T1w")
    tree.used(second)
    mask = tree.mask("run-2_")
    assert tree.on_t1w() == at()
    mask.unlink()
    tree.mask("run-01_")
    assert tree.on_t1w() == "run-1_T1w.nii.gz"


def test_a_scan_that_came_with_the_mask_is_registered_unless_it_is_the_t1w(tree):
    tree.add("T1w")
    save(tree.folder / "02" / "lesion.nii", LESION, SCANNER)
    save(tree.folder / "02" / "flair.nii", SCAN, SCANNER)
    assert tree.on_t1w() == "flair.nii"
    save(tree.folder / "02" / "t1_brain.nii", SCAN, SCANNER)
    assert tree.on_t1w() == at()


@pytest.mark.slow
@pytest.mark.parametrize("with_raw", [True, False])
def test_with_several_t1ws_the_mask_moves_with_its_own(trees, with_raw):
    tree = trees(TWO_T1WS)
    if with_raw:
        tree.add("ses-test_T1w", affine=MOVED), tree.add("ses-retest_T1w")
    tree.realign("test", matrix := rigid([-12, 3, 1], [4, 0, -6]))
    tree.mask("ses-test_", MOVED)
    assert tree.on_t1w("test") == tree.on_t1w("retest") == at(matrix @ MOVED)


def test_a_mask_on_the_preprocessed_t1w_is_not_realigned_again(trees):
    tree = trees(TWO_T1WS)
    tree.add("ses-test_T1w"), tree.add("ses-retest_T1w")
    tree.realign("test", rigid([9, 0, 0], [0, 0, 0]))
    tree.mask("ses-test_space-T1w_")
    assert tree.on_t1w("test") == at()


def test_t1ws_on_one_grid_are_a_tie_only_if_the_head_moved(trees):
    tree = trees(TWO_T1WS)
    tree.add("ses-test_T1w"), tree.add("ses-retest_T1w"), tree.mask()
    tree.realign("test", rigid([1, 0, 0], [0, 0, 0]))
    assert tree.on_t1w("test") == at(mm=1.01)
    tree.realign("test", rigid([9, 0, 0], [0, 0, 0]))
    with pytest.raises(InputError, match="not clear which scan"):
        tree.on_t1w("test")


def test_another_scans_transform_never_moves_a_contrast_scan(trees):
    tree = trees(TWO_T1WS)
    tree.add("ses-test_T1w"), tree.add("ses-test_ce-gad_T1w", affine=MOVED)
    tree.mask("ses-test_", MOVED)
    assert tree.on_t1w("test") == "ses-test_ce-gad_T1w.nii.gz"


def test_from_orig_before_20_1_is_trusted_only_as_the_identity(trees):
    tree = trees(OLD)
    scan = tree.add("ses-preop_T1w")
    tree.mask("ses-preop_")
    assert tree.on_t1w("postop") == at()
    tree.realign("preop", rigid([5, 0, 0], [0, 0, 0]))
    assert tree.on_t1w("postop") == "ses-preop_T1w.nii.gz"
    scan.unlink()
    tree.mask("ses-preop_", MOVED)
    with pytest.raises(InputError, match="is missing, and must be registered"):
        tree.on_t1w("postop")


def test_with_a_t1w_for_each_session_a_mask_takes_its_own_sessions_warp(tree):
    for path in list(tree.root.rglob("*.*")):
        if path.name.startswith("sub-"):
            path.unlink()
    for session, affine in (("a", SCANNER), ("b", MOVED)):
        tree.add(f"ses-{session}_T1w", affine=affine)
        t1w = tree.add(f"ses-{session}_desc-preproc_T1w", affine=affine, root=tree.root)
        write(t1w.with_name(f"sub-02_ses-{session}_from-T1w_to-{SPACE}_mode-image_xfm.h5"), "")
    tree.mask("ses-a_")
    (warp,) = find_lesion(*tree.resolve("b")).transforms
    assert warp.get("ses") == "a"


def test_a_mask_in_freesurfers_space_takes_its_transform(trees):
    tree = trees("v25.2.5_ds005")
    write_transform(next(tree.root.rglob("*from-fsnative*.txt")), SCANNER @ np.linalg.inv(MOVED))
    tree.mask("space-fsnative_", MOVED)
    assert tree.on_t1w() == at()


FAULTS = {
    "another grid": ("", MOVED, "not on the grid of any.*scan is missing"),
    "a FLAIR that is not there": ("FLAIR_", SCANNER, "drawn on a FLAIR.*scan is missing"),
    "a contrast scan that is not there": ("ce-gad_", SCANNER, "contrast.*scan is missing"),
    "another space": ("space-TRACE_", MOVED, "in the space TRACE.*scan is missing"),
    "no header": ("", np.eye(4), "without its header"),
    "ITK's want of a header": ("space-T1w_", np.diag([-1, -1, 1, 1]), "without its header"),
    "no header in MNI": (f"space-{SPACE}_", np.diag([2, 2, 2, 1]), "without its header"),
    "an MNI grid": ("", from_matvec(np.diag([8, 8, 10]), [-78, -112, -70]), "on an MNI grid"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("entities", "affine", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_mask_whose_place_cannot_be_told_is_refused(tree, entities, affine, cause):
    tree.add("T1w")
    mask = tree.mask(entities, affine)
    with pytest.raises(InputError, match=f"(?s){cause}.*{mask.name}"):
        tree.on_t1w()


def test_space_t1w_in_the_name_vouches_for_any_grid(tree, caplog):
    tree.add("T1w"), tree.mask("space-T1w_FLAIR_", MOVED)
    assert tree.on_t1w() == at(MOVED)
    assert "its name alone says where it lies" in caplog.text


def test_a_native_mask_with_no_warp_is_refused(tree):
    next(tree.root.rglob("*from-T1w_to-MNI*")).unlink()
    tree.mask()
    with pytest.raises(InputError, match=f"(?s)sub-02_from-T1w_to-{SPACE}.*--derivatives"):
        tree.on_t1w()


@pytest.mark.slow
def test_a_brats_mask_needs_its_image(tree, real_data):
    tree.add("T1w")
    (tree.folder / "02_tumour_seg.nii.gz").symlink_to(real_data / "heads/tumour_brats_seg.nii.gz")
    with pytest.raises(InputError, match=r"BraTS tool \(SRI24 space\).*image is missing"):
        tree.on_t1w()
    (tree.folder / "02_tumour_t1.nii.gz").symlink_to(real_data / "heads/tumour_brats_t1.nii.gz")
    assert tree.on_t1w() == "02_tumour_t1.nii.gz"
