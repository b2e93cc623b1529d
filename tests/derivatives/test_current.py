import gzip

import pytest

from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.current import current_results
from bids_mrfparc.derivatives.summary import Evidence
from bids_mrfparc.derivatives.trust import judge_trust
from bids_mrfparc.spaces.resampling import widen
from tests.stored import GRID, balls, coarse_template, stored  # noqa: F401
from tests.study import ATLAS_ONLY

LESION = balls((-39, 9, 57))


def rerun(folder, before, after, **content):
    """An earlier and a later result, each with its lesion."""
    earlier = stored(folder, {}, Evidence.TASK, before, Made="2026-01-01T10:00:00Z")
    return [earlier, stored(folder, {}, lesion=after, Made="2026-01-01T11:00:00Z", **content)]


@pytest.mark.parametrize("before", [None, balls((39, 9, 57)), balls((-39, 9, 57), radius=12)])
def test_a_result_from_before_the_mask_was_corrected_is_left_out(tmp_path, before):
    records = rerun(tmp_path, before, LESION)
    current, (reason,) = current_results(records)
    assert current == records[1:] and "without this lesion mask" in reason


def test_the_same_mask_holds_whatever_its_margin(tmp_path):
    records = rerun(tmp_path, LESION, LESION)
    assert current_results(records) == (records, [])
    records = rerun(tmp_path, LESION, widen(LESION, GRID, 6), Settings={"lesion_dilate": 6})
    assert current_results(records) == (records, [])


@pytest.mark.usefixtures("coarse_template")
def test_a_lesion_that_the_latest_run_lacked_is_shown_and_called_earlier(tmp_path):
    mapping = read_areas(rerun(tmp_path, LESION, None))
    first = judge_trust(mapping).limits[0]
    assert mapping.head.lesion.any() and first.serious and "earlier run" in first.text


@pytest.mark.slow
def test_a_task_that_was_taken_from_the_dataset_leaves_the_summary(empty):
    study = empty.add_patient(motor=1.5)
    study.run("--analyses", "combo").ok()
    packed = study.one("*task-motor*_bold.nii.gz")
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    packed.unlink()
    study.run(*ATLAS_ONLY, report=True).ok()
    assert "strong response" in (study.out / "sub-01_summary.html").read_text()

    for path in list(study.root.rglob("*task-motor*")):
        path.unlink()
    outcome = study.run(*ATLAS_ONLY, report=True).ok()
    page = (study.out / "sub-01_summary.html").read_text()
    assert "strong response" not in page and "Earlier results (combo) were left out" in page
    assert "no longer in the dataset" in outcome.log and outcome.all("sub-01*_combo.json")
