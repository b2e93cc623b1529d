import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from bids_mrfparc.reports import charts
from tests.study import Study, read, run, write

NAME = "<script>"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    study = (
        Study(tmp_path_factory.mktemp("pages"))
        .add_patient(motor=1.5)
        .add_patient("02", 1, motor=1.5)
    )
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


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser, out, tmp_path):
    """Opens a page that has been moved away from its folder, and checks that it needs nothing else."""
    faults = []

    def open_page(name, width=1280):
        url = shutil.copy(out / name, tmp_path / name).as_uri()
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda r: r.url == url or r.url.startswith("data:") or faults.append(r.url)
        )
        page.goto(url)
        return page

    yield open_page
    assert faults == []


def test_the_pages_work_in_a_browser(visit):
    for name in ("group.html", "sub-01.html"):
        page = visit(name, width=390)
        assert page.locator(".failed").count() == 0
        assert page.evaluate(
            "document.images.length > 4 && [...document.images].every(i => i.naturalWidth > 0)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.locator("td").get_by_text(NAME, exact=True).count() > 0

    viewer = visit("sub-01.html").locator("iframe").first
    viewer.scroll_into_view_if_needed()
    canvas = viewer.content_frame.locator("canvas").first
    canvas.hover()
    before = canvas.evaluate("c => c.toDataURL()")
    canvas.click(position={"x": 120, "y": 150})
    assert canvas.evaluate("c => c.toDataURL()") != before

    table = visit("group.html").locator("table.participants")
    assert table.get_by_role("link", name="sub-01").get_attribute("href") == "sub-01.html"
    for descending in (False, True):
        table.get_by_role("button", name="Lesion (ml)").click()
        *volumes, last = table.locator("tbody td:nth-child(3)").all_inner_texts()
        assert volumes == sorted(set(volumes), key=float, reverse=descending)
        assert (len(volumes), last) == (2, "n/a")

    assert "No lesion mask was found" in visit("sub-03.html").locator("#summary").inner_text()


def test_a_figure_that_fails_is_reported_and_costs_no_result(study, monkeypatch):
    monkeypatch.setattr(charts, "connectivity", lambda *_: 1 / 0)
    outcome = study.run("--methods", "mrf", report=True).ok()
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
