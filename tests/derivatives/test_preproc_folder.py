from pathlib import Path

import pytest

from bids_mrfparc.derivatives.files import write_text
from bids_mrfparc.derivatives.preproc import Product, producing

NAMES = "desc-preproc_bold.nii.gz", "desc-confounds_timeseries.tsv", "desc-brain_mask.nii.gz"


def make(root, version, names=NAMES):
    product = Product.of(root, {"sub": "1", "task": "a"}, "bold", version)
    with producing(product, {}, {}) as bundle:
        for name in names:
            write_text(bundle.root / product.path(name), version)
    return product


def test_a_new_product_replaces_every_file_of_the_old_one(tmp_path):
    old, new = make(tmp_path, "old"), make(tmp_path, "new", NAMES[:2])
    assert new.finished() and not old.finished()
    assert [path.read_text() for path in (tmp_path / "sub-1" / "func").iterdir()] == ["new", "new"]


def test_a_product_that_lost_a_file_is_not_finished(tmp_path):
    product = make(tmp_path, "old")
    (tmp_path / product.path(NAMES[1])).unlink()
    assert not product.finished()


@pytest.mark.parametrize("moves", range(1, 5))
def test_a_job_killed_while_it_publishes_leaves_nothing_that_passes_for_finished(
    tmp_path, monkeypatch, moves
):
    old, replace, allowed = make(tmp_path, "old"), Path.replace, iter(range(moves))

    def dying(source, target):
        if ".tmp-" not in str(target) and next(allowed, None) is None:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", dying)
    with pytest.raises(KeyboardInterrupt):
        make(tmp_path, "new")
    assert not old.finished() and not Product.of(tmp_path, old.entities, "bold", "new").finished()
    left = [path.read_text() for path in (tmp_path / "sub-1" / "func").iterdir()]
    assert "old" not in left
    assert (tmp_path / old.path(NAMES[0])).exists() == (len(left) == len(NAMES))

    monkeypatch.undo()
    make(tmp_path, "third", ["other.tsv"])
    assert [path.read_text() for path in (tmp_path / "sub-1" / "func").iterdir()] == ["third"]
