import numpy as np
import pytest
from bidsschematools.schema import load_schema

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.atlas import open_atlas, read_labels
from bids_mrfparc.spaces.cortex import place_cortex, read_grey_matter, with_margin
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.tissue import WHITE, template_tissue
from tests.study import save

NOT_CORTEX = {
    "cerebellum": [[-28, -62, -32], [28, -62, -32], [0, -58, -14], [36, -60, -28]],
    "brainstem": [[0, -26, -32], [0, -24, -12]],
    "thalamus and putamen": [[-11, -18, 8], [11, -18, 8], [-25, 2, 2], [25, 2, 2]],
    "ventricles": [[-8, 4, 20], [8, 4, 20]],
}


@pytest.fixture(scope="module")
def grey():
    from nilearn.datasets import load_mni152_gm_template

    image = load_mni152_gm_template(resolution=1)
    return Volume.of(image.get_fdata(dtype=np.float32), image.affine)


@pytest.mark.parametrize("name", ["Yeo17", "Yeo7"])
def test_the_cortex_is_labelled_and_nothing_else(name, grey, real_data):
    labels = read_labels(open_atlas(name).path)
    liberal = Volume.read(open_volume(real_data / "atlases" / "Yeo17_liberal_1mm.nii.gz"))
    cortex = (liberal.on(labels.grid) > 0) & (grey.on(labels.grid) >= 0.3)
    assert (labels.data[cortex] > 0).mean() > 0.98
    assert not labels.data[template_tissue().data >= WHITE].any()
    assert not labels.at(np.vstack([*NOT_CORTEX.values()])).any()


def test_the_ribbon_is_the_core_of_the_whole_cortex():
    ribbon, whole = (read_labels(open_atlas(name).path).data for name in ("Yeo17Ribbon", "Yeo17"))
    np.testing.assert_array_equal(ribbon[ribbon > 0], whole[ribbon > 0])
    assert np.count_nonzero(ribbon) < 0.5 * np.count_nonzero(whole)


@pytest.mark.parametrize("scale", [1, 255])
def test_the_patients_grey_matter_decides_where_the_cortex_is(tmp_path, grey, scale):
    base = template(4.0)
    own = np.roll(grey.data, 4, axis=1) * scale  # This patient's folds lie 4 mm farther forward.
    found = read_grey_matter(save(tmp_path / "gm.nii", own, grey.grid.affine), base.grid)
    lesion = np.linalg.norm(base.grid.coordinates() - [40, 0, 40], axis=1) < 15
    lesion = lesion.reshape(base.grid.shape)
    labels = place_cortex(open_atlas("Yeo17"), None, base.grid, found & ~lesion, lesion)
    share = Volume(own / scale, grey.grid).on(base.grid)
    upper = base.grid.coordinates()[:, 2].reshape(base.grid.shape) > 35
    assert (labels[upper & (share > 0.3) & (base.atlas == 0) & ~lesion] > 0).mean() > 0.95
    assert (labels[(share < 0.02) & ~lesion] > 0).mean() < 0.002
    np.testing.assert_array_equal(labels[lesion], base.atlas[lesion])
    assert not Volume(labels, base.grid).at(np.vstack([*NOT_CORTEX.values()])).any()


@pytest.mark.parametrize("voxel_mm", [3.0, 4.0])
def test_cortex_can_be_pushed_into_the_medial_temporal_lobe_but_not_the_hindbrain(voxel_mm):
    base = template(voxel_mm)
    everywhere = np.ones(base.grid.shape)
    widened = Volume(with_margin(base.atlas, None, base.grid, None, everywhere), base.grid)
    amygdala_hippocampus_and_stem = np.array([[24, -4, -18], [28, -18, -16], [38, -42, -2]])
    for side in (-1, 1):
        assert widened.at(amygdala_hippocampus_and_stem * [side, 1, 1]).all()
    top_of_vermis = [0, -52, 0]
    hindbrain = np.array([*NOT_CORTEX["cerebellum"], *NOT_CORTEX["brainstem"], top_of_vermis])
    assert not widened.at(hindbrain).any()


@pytest.mark.parametrize("harm", ["empty", "cut off"])
def test_a_useless_grey_matter_map_gives_way_to_the_template(tmp_path, caplog, harm):
    grid = template(6.0).grid
    path = save(tmp_path / "gm.nii", np.full(grid.shape, harm != "empty", np.float32))
    if harm == "cut off":
        path.write_bytes(path.read_bytes()[:2000])
    assert read_grey_matter(path, grid) is None
    assert "template's cortex was used" in caplog.text and "gm.nii" in caplog.text


@pytest.mark.parametrize("own_file", [False, True])
def test_an_atlass_description_has_the_keys_of_bids(tmp_path, own_file):
    schema = load_schema()
    fields = schema.rules.json.atlas.atlas_description.fields
    levels = {schema.objects.metadata[key].name: level for key, level in fields.items()}
    name = str(save(tmp_path / "a.nii", template(6.0).atlas)) if own_file else "Yeo17"
    required = {key for key, level in levels.items() if level == "required"}
    assert required <= set(open_atlas(name).description) <= set(levels)
