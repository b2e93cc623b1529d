import h5py
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.eulerangles import euler2mat
from nitransforms.io.itk import ITKCompositeH5, ITKLinearTransform
from scipy import ndimage

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats import composite
from bids_mrfparc.spaces.resampling import box_grid
from bids_mrfparc.spaces.template_warp import warp_nodes
from bids_mrfparc.spaces.templates import fetched
from bids_mrfparc.spaces.transforms import pull_back, pull_back_in_place
from tests.study import write

SHAPE = 9, 11, 14
PACKINGS = {
    "plain doubles": {"dtype": "f8"},
    "big-endian": {"dtype": ">f4", "chunks": (700,), "compression": 5},
    "chunks smaller than a plane": {"dtype": "f4", "chunks": (100,), "compression": 5},
    "shuffled": {"dtype": "f8", "chunks": (1000,), "compression": 5, "shuffle": True},
}


def write_warp(path, seed=0, stem="Transform", **packing):
    """An affine about a centre, and an oblique field."""
    rng = np.random.default_rng(seed)
    field = [*SHAPE, 20, 18, -30, 4, 3, 5, *(euler2mat(0.2, 0.1) * [-1, -1, 1]).ravel()]
    parts = [
        ("Affine", [3, -2, 5], [*(1.1 * euler2mat(0, 0.1, 0.2)).ravel(), 1, 2, -3], {}),
        ("DisplacementField", field, rng.normal(0, 3, 3 * np.prod(SHAPE)), packing),
    ]
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [b"CompositeTransform_double_3_3"]
        for number, (kind, fixed, values, options) in enumerate(parts, 1):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = [f"{kind}Transform_double_3_3".encode()]
            group[f"{stem}FixedParameters"] = np.array(fixed, float)
            group.create_dataset(f"{stem}Parameters", data=values, **options)
    return path


def plain_pull_back(path, points):
    """By nitransforms' reader and SciPy's interpolation."""
    for part in reversed(ITKCompositeH5.from_filename(path)):
        if isinstance(part, ITKLinearTransform):
            points = apply_affine(part.to_ras(), points)
            continue
        position = apply_affine(np.linalg.inv(part.affine), points)
        inside = ((position >= -0.5) & (position < np.subtract(SHAPE, 0.5))).all(axis=1)
        assert 0.05 < inside.mean() < 0.95
        shifts = [
            ndimage.map_coordinates(values, position.T, order=1, mode="nearest")
            for values in np.moveaxis(part.get_fdata(), 3, 0)
        ]
        points = points + np.transpose(shifts) * inside[:, None]
    return points


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("stem", ["Transform", "Tranform"])
def test_points_move_alike_however_a_field_is_stored_or_read(tmp_path, monkeypatch, packing, stem):
    monkeypatch.setattr(composite, "_BLOCK_VALUES", 1000)
    path = write_warp(tmp_path / "warp.h5", stem=stem, **PACKINGS[packing])
    points = np.random.default_rng(1).uniform(-40, 45, (5000, 3))
    expected = plain_pull_back(path, points)
    np.testing.assert_allclose(pull_back([path])(points), expected, atol=1e-4)
    pull_back_in_place(path, points)
    np.testing.assert_allclose(points, expected, atol=1e-4)


def test_a_damaged_chunk_is_refused(tmp_path):
    path = write_warp(tmp_path / "warp.h5", dtype="f4", chunks=(700,), compression=5)
    with h5py.File(path) as file:
        chunk = file["TransformGroup/2/TransformParameters"].id.get_chunk_info(3)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="transform is damaged"):
        pull_back_in_place(path, np.zeros((1, 3)))


def test_warped_nodes_are_in_the_order_of_the_grid(tmp_path):
    path, grid = write_warp(tmp_path / "warp.h5"), box_grid([-35] * 3, [35, 25, 45], 5)
    expected = plain_pull_back(path, grid.coordinates())
    np.testing.assert_allclose(warp_nodes(path, grid), expected, atol=1e-4)


def test_fetched_files_are_told_apart_by_cohort_entities_and_content(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    folder = tmp_path / "tpl-MNIInfant"
    wanted = write(
        folder / "cohort-1" / "tpl-MNIInfant_cohort-1_res-2_label-WM_probseg.nii.gz", "x"
    )
    write(folder / "cohort-1" / "tpl-MNIInfant_cohort-1_res-1_label-WM_probseg.nii.gz", "")
    write(folder / "cohort-1" / "tpl-MNIInfant_cohort-1_res-2_label-GM_probseg.nii.gz", "x")
    write(folder / "cohort-11" / "tpl-MNIInfant_cohort-11_res-2_label-WM_probseg.nii.gz", "x")
    assert fetched("MNIInfant+1", "probseg", label="WM") == [wanted]
    assert fetched("MNIInfant", "probseg", label="WM") == []


@pytest.mark.slow
def test_the_transform_is_read_once_for_all_atlases_and_processes(empty, tmp_path, monkeypatch):
    other = "MNI152NLin2009cAsym"
    empty.add_run(space=other)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path / "templateflow"))
    (folder := home / f"tpl-{other}").mkdir(parents=True)
    write_warp(folder / f"tpl-{other}_from-MNI152NLin6Asym_mode-image_xfm.h5")
    slabs, reads = composite.StoredField.slabs, tmp_path / "reads"

    def counted(field):
        with reads.open("a") as stream:
            stream.write("read\n")
        return slabs(field)

    monkeypatch.setattr(composite.StoredField, "slabs", counted)
    empty.run("--analyses", "networks", "language", "--nprocs", "2").ok()
    assert reads.read_text() == "read\n"
