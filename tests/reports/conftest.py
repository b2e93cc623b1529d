import shutil

import pytest
from playwright.sync_api import sync_playwright

ARGUMENTS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=ARGUMENTS)


@pytest.fixture
def visit(browser, tmp_path_factory):
    """Opens a page offline and away from its folder, and checks that it needs nothing else."""
    faults, pages = [], []

    def open_page(path, width=1280, height=900):
        url = shutil.copy(path, tmp_path_factory.mktemp("moved") / path.name).as_uri()
        page = browser.new_page(viewport={"width": width, "height": height}, offline=True)
        page.set_default_timeout(300_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request", lambda r: r.url == url or r.url.startswith("data:") or faults.append(r.url)
        )
        page.goto(url)
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []
