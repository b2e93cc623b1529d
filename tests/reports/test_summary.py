import io
from dataclasses import replace

import numpy as np
import pypdfium2
import pytest
from nibabel.affines import from_matvec
from PIL import Image, ImageColor

from bids_mrfparc.derivatives.area_rows import area_rows
from bids_mrfparc.derivatives.areas import COLORS, read_areas
from bids_mrfparc.derivatives.pages import making_pages, summary_files
from bids_mrfparc.derivatives.summary import Evidence, Finding, Limit
from bids_mrfparc.derivatives.trust import judge_trust
from bids_mrfparc.reports.summary.content import summarise
from bids_mrfparc.reports.summary.files import write_summaries
from bids_mrfparc.spaces.grid import Volume
from tests.stored import (
    GRID,
    LEFT_HAND_AREA,
    RIGHT_HAND_AREA,
    RUN,
    T1W,
    add_t1w,
    balls,
    coarse_template,  # noqa: F401
    stored,
)

pytestmark = pytest.mark.usefixtures("coarse_template")
BOTH_HANDS = balls(LEFT_HAND_AREA, RIGHT_HAND_AREA)
NO_MASK = np.zeros(T1W.shape, bool)


def in_front(mm):
    """A ball whose centre is this far in front of the left hemisphere's hand area."""
    return balls(np.add(LEFT_HAND_AREA, (0, mm, 0)))


def rows_of(*records):
    mapping = read_areas(records)
    return {row.name: row for row in area_rows(mapping, judge_trust(mapping))}


def only_page(pdf):
    (page,) = pypdfium2.PdfDocument(pdf)
    assert page.get_size() == pytest.approx((595, 842), abs=1.5)
    return " ".join(page.get_textpage().get_text_bounded().split())


@pytest.mark.slow
def test_the_distance_is_the_patients_own_where_there_is_a_t1w(tmp_path):
    record = stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(45))
    summary = summarise(read_areas([record]))
    assert (summary.rows[0].distance, summary.rows[0].side[:4]) == ("24 mm", "left")
    assert "IN THE TEMPLATE" in summary.columns[1] and "NOT the patient's" in summary.caption
    assert (summary.rows[2].name, summary.rows[2].distance) == ("foot", "Not assessed")
    assert summary.mask == "the mask.nii.gz"

    shorter_head = from_matvec(np.diag([1, 1.5, 1]), [0, 0, 0])
    summary = summarise(read_areas([add_t1w(record, shorter_head, NO_MASK)]))
    assert summary.rows[0].gap_mm == pytest.approx(24 / 1.5, abs=1.5)
    assert "on the T1w" in summary.columns[1]


def test_the_other_hemispheres_area_does_not_pass_for_a_margin(tmp_path):
    task = stored(tmp_path, {"hand": balls(RIGHT_HAND_AREA)}, Evidence.TASK, in_front(0))
    rows = rows_of(task)
    assert (rows["hand"].distance, rows["hand"].gap_mm) == ("Not found on the lesion's side", None)
    assert rows["hand"].needs_care and not rows["vision"].needs_care


@pytest.mark.parametrize(
    ("evidence", "mm", "words"),
    [
        (Evidence.REST, 24, "At the lesion's edge"),  # The gap is one functional voxel.
        (Evidence.REST, 9, "At the lesion's edge"),
        (Evidence.TASK, 9, "Reaches into the lesion"),
    ],
)
def test_no_figure_is_finer_than_the_scan(tmp_path, evidence, mm, words):
    row = rows_of(stored(tmp_path, {"hand": BOTH_HANDS}, evidence, in_front(mm)))["hand"]
    assert (row.distance, row.needs_care) == (words, True)


def test_a_task_does_not_hide_that_rest_comes_nearer(tmp_path):
    rest = stored(tmp_path, {"hand": BOTH_HANDS | in_front(18)}, lesion=in_front(45))
    row = rows_of(rest, stored(tmp_path, {"hand": BOTH_HANDS}, Evidence.TASK, in_front(45)))["hand"]
    assert (row.distance, row.evidence, row.needs_care) == ("24 mm", "Task", True)
    assert row.caveats == ["It may reach to 6 mm."]


def test_a_speck_beside_the_lesion_counts_and_is_called_one(tmp_path):
    speck = balls(np.add(LEFT_HAND_AREA, (0, 27, 0)), radius=1)
    row = rows_of(stored(tmp_path, {"hand": BOTH_HANDS | speck}, lesion=in_front(45)))["hand"]
    assert row.distance == "6 mm"
    assert row.caveats == ["A small patch is nearest; the bulk is at 24 mm."]


def test_cortex_without_signal_does_not_pass_for_a_margin(tmp_path):
    hole = balls(np.add(LEFT_HAND_AREA, (0, 27, 0)), radius=14)
    record = stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(39), hole=hole)
    summary = summarise(read_areas([record]))
    row = summary.rows[0]
    assert (row.distance, row.certainty, row.needs_care) == ("18 mm", "Moderate", True)
    assert row.caveats == ["It may lie unseen at the lesion's edge."]
    assert "May be close: hand" in summary.headline and "Hatched" in summary.caption
    whole = summarise(read_areas([stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(39))]))
    assert whole.planes.png != summary.planes.png


@pytest.mark.parametrize(
    "hole",
    [
        balls((39, 6, 57), radius=14),
        balls((-39, -48, 57), radius=14),
        GRID.coordinates()[:, 2].reshape(GRID.shape) == 57,
    ],
    ids=["in the other hemisphere", "behind the area", "one voxel thick"],
)
def test_other_missing_signal_raises_no_doubt(tmp_path, hole):
    row = rows_of(stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(39), hole=hole))["hand"]
    assert (row.caveats, row.certainty, row.needs_care) == ([], "High", False)


def test_motion_and_dead_vessels_beside_the_lesion_lower_the_certainty(tmp_path):
    record = stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(30))

    def certainty(where=None, moved=0.1):
        record.analysis.own_limits[:] = [Limit("Vessels", "Text.", False, where)]
        record.content["Runs"] = [
            RUN | {"MeanFramewiseDisplacement": moved},
            {"Volumes": 200, "Seconds": 400},
        ]
        return rows_of(record)["hand"].certainty

    assert certainty(Volume(balls((40, -70, 0), radius=20), GRID)) == "High"
    assert certainty(Volume(balls((-39, 9, 57), radius=20), GRID)) == "Moderate"
    assert certainty(moved=0.6) == "Moderate"


@pytest.mark.parametrize(("kind", "words"), [("lesion", "not judged"), ("bold", "passed")])
def test_only_a_run_that_was_registered_here_counts_as_checked(tmp_path, monkeypatch, kind, words):
    products = [{"Kind": kind, "Warnings": []}]
    monkeypatch.setattr("bids_mrfparc.derivatives.trust.products_behind", lambda _: products)
    limits = judge_trust(read_areas([stored(tmp_path, {})])).limits
    assert words in next(limit.text for limit in limits if limit.topic == "Registration")


@pytest.mark.parametrize(("centre", "is_told"), [((-39, 9, 57), True), ((40, -70, 0), False)])
def test_vessels_that_could_not_be_judged_beside_the_lesion_get_no_pass(tmp_path, centre, is_told):
    record = stored(tmp_path, {}, lesion=in_front(30))
    measured = Volume(~balls(centre, radius=24), GRID)
    record.analysis.own_limits.append(Limit("Vessels", "They respond.", False, measured=measured))
    (limit,) = (one for one in judge_trust(read_areas([record])).limits if one.topic == "Vessels")
    assert limit.serious == ("could not be judged" in limit.text) == is_told


def test_a_left_lesion_is_drawn_on_the_left(tmp_path):
    summary = summarise(read_areas([stored(tmp_path, {}, lesion=balls((-45, -20, 20)))]))
    pixels = np.asarray(Image.open(io.BytesIO(summary.planes.png)))
    columns = np.flatnonzero((pixels == ImageColor.getrgb(COLORS["lesion"])).all(2).any(0))
    axial, coronal, _ = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    width = summary.planes.width * 160 / (160 + 160 + 196)
    assert [axial.mean() / width, coronal.mean() / width - 1] == pytest.approx([35 / 160] * 2, 0.03)
    assert summary.lesion.startswith("Lesion: left hemisphere")


def test_results_that_disagree_on_the_side_give_none(tmp_path):
    record = stored(tmp_path, {})
    left = Finding("Side of language", "Left", "", Evidence.TASK)
    record.analysis.own_findings += [replace(left, value="Right", evidence=Evidence.REST), left]
    assert summarise(read_areas([record])).findings == [left]
    record.analysis.own_findings.append(replace(left, value="Right"))
    assert summarise(read_areas([record])).findings[0].value == "Uncertain"


@pytest.mark.slow
def test_one_sheet_holds_any_number_of_warnings_and_sessions(tmp_path, visit):
    long = "<b>Ж & " + "WWWWWW " * 200
    records = []
    for session in ("pre", "post" + "x" * 80, "2"):
        warnings = [f"{i} {long}" for i in range(200)]
        record = stored(tmp_path, {"hand": BOTH_HANDS}, lesion=in_front(45), session=session)
        record.content["Warnings"] = warnings
        topics = "Motion", "Data", "Lag", "Vessels", "Registration", "Lesion"
        record.analysis.own_limits += [Limit(topic, long, True) for topic in topics]
        record.analysis.own_findings += [Finding(t, "Left", long, Evidence.REST) for t in topics]
        records.append(record)
    write_summaries(tmp_path, records)
    assert len(summary_files(tmp_path, "01")) == 6
    assert "session pre" in only_page(tmp_path / "sub-01_ses-pre_summary.pdf")
    printed = visit(tmp_path / "sub-01_summary.html").pdf(prefer_css_page_size=True)
    for pdf in (tmp_path / "sub-01_summary.pdf", printed):
        text = only_page(pdf)
        for words in ("session postx", "Research software", "0 <b>Ж &", "197 more", "the mask.nii"):
            assert words in text


def test_a_summary_that_fails_says_so_and_leaves_no_old_one(tmp_path, caplog):
    record = stored(tmp_path, {"hand": BOTH_HANDS})
    (tmp_path / "sub-01_summary.pdf").write_text("old")
    next(tmp_path.rglob("*probseg.nii.gz")).write_text("damaged")
    with making_pages(tmp_path, "sub-01") as stage:
        sheet, mapping = write_summaries(stage, [record])
    assert "could not be drawn" in sheet.html and "probseg.nii.gz" in caplog.text
    assert (mapping, summary_files(tmp_path, "01")) == (None, [])
