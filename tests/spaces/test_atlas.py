import numpy as np
import pytest

from bids_mrfparc import InputError
from bids_mrfparc.analyses.networks.methods.model import METHODS
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.grid import Volume
from tests.study import ATLAS_ONLY, SPACE, patient, save, write

YEO = patient().template.atlas
TABLES = {
    "a.tsv": "index\tname\tcolor\n10\tfront\t#ff0000\n70000\tback end\t#0000ff\n",
    "a.csv": "Index,Name,R,G,B\r\n70000,back end,0,0,255\r\n10,front,255,0,0\r\n",
    "a.txt": "# A colour table\n0 Unknown 0 0 0 0\n 10  front  255 0 0 0\n"
    "70000 back end 0 0 255 0\n",
}


@pytest.fixture
def own_atlas(tmp_path):
    labels = np.select([YEO > 8, YEO > 0], [10, 70000])
    return save(tmp_path / "my atlas.nii.gz", labels.astype(np.float32))


@pytest.mark.parametrize("name", TABLES)
def test_each_kind_of_table_gives_the_names_and_colours(own_atlas, tmp_path, name):
    atlas = open_atlas(str(own_atlas), write(tmp_path / name, TABLES[name]))
    assert atlas.ids.tolist() == [10, 70000]
    assert (atlas.names, atlas.colors) == (("front", "back end"), ("#ff0000", "#0000ff"))


@pytest.mark.slow
def test_a_users_atlas_keeps_its_numbers_and_names(study, own_atlas, tmp_path):
    table = write(tmp_path / "a.txt", TABLES["a.txt"])
    outcome = study.run("--atlas", own_atlas, "--atlas-labels", table).ok()
    assert np.unique(outcome.labels()).tolist() == [0, 10, 70000]
    rows = outcome.table()[["index", "name", "color"]].to_numpy().tolist()
    assert rows == [[10, "front", "#ff0000"], [70000, "back end", "#0000ff"]]


def test_interpolated_labels_are_refused(tmp_path):
    with pytest.raises(InputError, match="fractions"):
        open_atlas(str(save(tmp_path / "a.nii", YEO / 2)))


def test_an_unknown_name_is_a_usage_error(study):
    study.run("--atlas", "Yeo18").refused("Yeo17, Yeo7", code=2)


@pytest.mark.slow
def test_yeo7_has_seven_networks(study):
    outcome = study.run("--atlas", "Yeo7").ok()
    assert np.unique(outcome.labels()).tolist() == list(range(8))
    assert outcome.all("*_atlas-Yeo2011_seg-7n_desc-mrf_dseg.tsv")


@pytest.mark.slow
@pytest.mark.parametrize("size", [400, 1000])
def test_large_atlases_work_with_every_method(study, tmp_path, request, size):
    if size == 400:
        stem = (
            request.getfixturevalue("real_data")
            / "atlases"
            / "Schaefer2018_400Parcels_17Networks_order"
        )
        flags = "--atlas", f"{stem}_FSLMNI152_2mm.nii.gz", "--atlas-labels", f"{stem}.txt"
    else:
        parcels = np.cumsum(YEO > 0).reshape(YEO.shape) * 1000 // (np.count_nonzero(YEO) + 1) + 1
        flags = "--atlas", save(tmp_path / "parcels.nii", (parcels * (YEO > 0)).astype(np.int16))
    outcome = study.run(*flags, "--methods", *METHODS, report=size == 400).ok()
    for method in METHODS:
        table = outcome.table(f"desc-{method}_dseg")
        assert len(table) == size
        assert (table["n_voxels"] > 0).mean() > 0.5
    assert "could not be drawn" not in outcome.log


def test_the_bundled_atlas_agrees_with_the_authors_volume(real_data):
    grid = template(2.0).grid
    theirs = Volume.read(open_volume(real_data / "atlases" / "Yeo17_tight_1mm.nii.gz")).on(grid)
    shared = (theirs > 0) & (template(2.0).atlas > 0)
    assert np.mean(theirs[shared] == template(2.0).atlas[shared]) > 0.8


@pytest.mark.slow
def test_templateflows_transform_is_used_once_it_is_on_disk(empty, tmp_path, monkeypatch):
    ants = pytest.importorskip("ants")
    other = "MNI152NLin2009cAsym"
    empty.add_run(space=other)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path / "templateflow"))
    transform = write(home / f"tpl-{other}" / f"tpl-{other}_from-{SPACE}_mode-image_xfm.h5", "")
    before = empty.run(*ATLAS_ONLY).ok()
    assert "world coordinates" in before.log
    assert before.json()["Atlas"]["TemplateTransform"].endswith("by world coordinates")
    np.testing.assert_array_equal(before.labels("atlas"), YEO)

    shift = ants.create_ants_transform(translation=(0, 0, -6))
    ants.write_transform(ants.compose_ants_transforms([shift]), str(transform))
    after = empty.run(*ATLAS_ONLY).ok()
    assert after.json()["Atlas"]["TemplateTransform"].endswith(transform.name)
    labels = after.labels("atlas")
    np.testing.assert_array_equal(labels[labels > 0], np.roll(YEO, 1, axis=2)[labels > 0])
    assert np.count_nonzero(labels) > 0.8 * np.count_nonzero(YEO)
