import base64
import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from bids_mrfparc.analyses.networks import charts
from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.backdrops import template_image
from bids_mrfparc.derivatives.records import finished_records
from bids_mrfparc.errors import InputError
from bids_mrfparc.reports.slices import deepest_point
from bids_mrfparc.spaces.grid import Volume
from tests.raw_phantom import load, rigid, save, scan
from tests.session.test_native import write_h5
from tests.study import ATLAS_ONLY, NETWORKS_ONLY, SPACE, Study, read, run, validator_errors, write

pytestmark = pytest.mark.slow
NAME = "<script>"
TO_T1W = rigid([12, -8, 5], [8, -3, 5])
# Goes to the slice of a point in mm, with the cursor in its middle, and says where the point is.
PLACE_ON_CANVAS = """({ viewer }, mm) => {
  const place = viewer.mm2frac(mm, 0, true);
  viewer.scene.crosshairPos = [0.5, 0.5, place[2]];
  viewer.drawScene();
  return viewer.frac2canvasPos(place);
}"""


def add_t1w(study):
    """Stored in sagittal slices, with transforms as fMRIPrep's."""
    t1w = scan(template_image(), TO_T1W, 3)
    save(study.path("sub-01_desc-preproc_T1w.nii.gz", "anat"), t1w.data, t1w.grid.affine, "PSL")
    for ends, matrix in ((f"T1w_to-{SPACE}", TO_T1W), (f"{SPACE}_to-T1w", np.linalg.inv(TO_T1W))):
        write_h5(study.path(f"sub-01_from-{ends}_mode-image_xfm.h5", "anat"), matrix)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    study = (
        Study(tmp_path_factory.mktemp("pages"))
        .add_patient(motor=1.5)
        .add_patient("02", 1, motor=1.5)
    )
    add_t1w(study)
    study.add_run("sub-03_task-rest", seed=2)
    for path in study.root.rglob("*_events.tsv"):
        write(path, read(path).replace("foot", NAME))
    study.run("--task-networks", f"{NAME}=3").ok()
    shutil.rmtree(study.root)  # Pages are made from the results alone.
    run(
        study.out, study.out, "participant", "--reports-only", "--participant-label", "01", "03"
    ).ok()
    run(study.out, study.out, "group").ok()
    return study.out


def test_the_pages_work_in_a_browser(visit, out):
    for name in ("group.html", "sub-01.html"):
        page = visit(out / name, width=390, height=300)
        page.evaluate("document.querySelectorAll('.fold').forEach(fold => fold.open = true)")
        assert page.locator(".failed").count() == 0
        assert page.evaluate(
            "document.images.length > 4 && [...document.images].every(i => i.naturalWidth > 0)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.locator("td").get_by_text(NAME, exact=True).count() > 0

    table = visit(out / "group.html").locator("table.participants")
    assert table.get_by_role("link", name="sub-01").get_attribute("href") == "sub-01.html"
    for descending in (False, True):
        table.get_by_role("button", name="Lesion (ml)").click()
        *volumes, last = table.locator("tbody td:nth-child(3)").all_inner_texts()
        assert volumes == sorted(set(volumes), key=float, reverse=descending)
        assert (len(volumes), last) == (2, "n/a")

    page = visit(out / "sub-03.html", height=300)
    assert "No lesion mask was found" in page.locator("#summary").inner_text()
    assert page.locator("#details figure:visible").count() == 0


def test_the_long_report_opens_with_the_summary_on_the_t1w(out):
    sheet = re.search("<article.*</article>", (out / "sub-01_summary.html").read_text(), re.S)[0]
    assert sheet in (out / "sub-01.html").read_text()
    assert "Distance to the lesion, on the T1w" in sheet
    assert "IN THE TEMPLATE" in (out / "sub-03_summary.html").read_text()
    assert validator_errors(out) == []


def test_any_network_can_be_had_on_the_whole_grid_of_the_t1w(out):
    mapping = read_areas(finished_records(out, "01", ANALYSES))
    name, _, mask = mapping.network("sommota")
    labels = load(out / "sub-01", "*space-T1w*softmrf_dseg.nii.gz")
    assert name == "SomMotA"
    assert np.array_equal(mask.on(labels.grid), labels.data == 3)
    with pytest.raises(InputError, match="VisCent"):
        mapping.network("Broca")


def test_the_viewer_draws_and_a_click_names_the_network_and_the_distance(visit, out):
    page = visit(out / "sub-01.html", width=420, height=420)
    canvas, readout = page.locator("#viewer-canvas"), page.locator("#viewer-readout")
    canvas.scroll_into_view_if_needed()
    readout.get_by_text("Inside the lesion").wait_for()

    def picture():
        url = canvas.evaluate("c => (c.viewer.drawScene(), c.toDataURL())")
        image = Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))
        return np.asarray(image.convert("RGB"), int)

    def n_blue():
        pixels = picture()
        return np.count_nonzero(pixels[..., 2] > pixels[..., 1] + 60)

    quarters = [np.array_split(half, 2, axis=1) for half in np.array_split(picture(), 2)]
    assert all((quarter.min(axis=2) > 30).mean() > 0.1 for half in quarters for quarter in half)

    page.select_option("#viewer-layout", label="Axial")
    labels = load(out / "sub-01", "*space-T1w*softmrf_dseg.nii.gz")
    lesion = read_areas(finished_records(out, "01", ANALYSES)).lesion
    inside = lesion.grid.coordinates(np.flatnonzero(lesion.data))
    for index, name in ((3, "SomMotA"), (17, "DefaultB"), (1, "VisCent")):
        # Only on the left, so that a mirrored picture would fail.
        on_left = labels.grid.coordinates()[:, 0].reshape(labels.grid.shape) < TO_T1W[0, 3] - 15
        target = deepest_point(Volume((labels.data == index) & on_left, labels.grid))
        x, y = canvas.evaluate(PLACE_ON_CANVAS, target.tolist())
        assert x < canvas.bounding_box()["width"] / 2
        canvas.click(position={"x": x, "y": y})
        readout.get_by_text(f"Network: {name}").wait_for()
        distance = int(re.search(r"(\d+) mm from the lesion ·", readout.inner_text())[1])
        assert distance == pytest.approx(np.linalg.norm(inside - target, axis=1).min() - 2, abs=3)

    at_half = n_blue()
    page.fill("#viewer-threshold", "95")
    at_most_likely = n_blue()
    page.uncheck("[data-layer=vision]")
    assert at_half > at_most_likely > n_blue() == 0


def test_new_results_remove_the_old_summaries(study):
    for name in ("sub-01_summary.pdf", "sub-01_ses-1_summary.html", "sub-012_summary.pdf"):
        write(study.out / name, "old")
    outcome = study.run(*ATLAS_ONLY).ok()
    assert [path.name for path in outcome.all("*_summary.*")] == ["sub-012_summary.pdf"]


def test_a_figure_that_fails_is_reported_and_costs_no_result(study, monkeypatch):
    monkeypatch.setattr(charts, "connectivity", lambda *_: 1 / 0)
    outcome = study.run(*NETWORKS_ONLY, "--methods", "mrf", report=True).ok()
    page = outcome.one("sub-01.html").read_text()
    assert page.count("This figure could not be drawn") == 1
    assert "ZeroDivisionError" in page
    assert outcome.labels().any()


def test_the_methods_text_states_what_ran(study):
    outcome = study.run(
        "--methods", "mrf", "--beta", -1.25, "--smoothing", 0, "--denoise", "compcor-gsr"
    ).ok()
    text = outcome.one("CITATION.md").read_text()
    assert all(
        words in text
        for words in ("β = -1.25", "the global signal", "bids-mrfparc 0.", "overlapped the lesion")
    )
    assert not any(words in text for words in ("smoothed", "`liu`", "Task runs"))
    assert set(re.findall(r"@(\w+\d{4})", text)) == set(
        re.findall(r"@\w+{(\w+),", outcome.one("CITATION.bib").read_text())
    )
