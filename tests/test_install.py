import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(target, site):
    """Returns the package's files, and the list of its commands."""
    options = "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"
    call(sys.executable, "-m", "pip", "install", *options, "--target", site, target)
    files = [*(site / "bids_mrfparc").rglob("*.*"), *site.glob("*.dist-info/entry_points.txt")]
    return {path.relative_to(site): path.read_bytes() for path in files}


def test_the_demo_runs_from_a_wheel_or_a_git_url_outside_the_checkout(tmp_path):
    copy, site = tmp_path / "source", tmp_path / "site"
    for name in call(
        "git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT
    ).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        call("git", "-c", "user.name=Test", "-c", "user.email=test@example.org", *step, cwd=copy)
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
    # The two installs are the same byte for byte, so one run of the demo speaks for both.
    assert install(next(tmp_path.glob("*.whl")), site) == install(
        f"git+{copy.as_uri()}", tmp_path / "other"
    )
    shutil.rmtree(copy)

    # Compiling the same kernels again would take a minute. Numba knows its sources by their times.
    for path in (site / "bids_mrfparc").rglob("*.py"):
        ours = ROOT / path.relative_to(site)
        shutil.copystat(ours, path)
        for compiled in ours.parent.glob(f"__pycache__/{ours.stem}.*.nb?"):
            path.with_name("__pycache__").mkdir(exist_ok=True)
            shutil.copy(compiled, path.with_name("__pycache__"))

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(
        sys.executable, "-c", "import bids_mrfparc; print(bids_mrfparc.__file__)", **options
    )
    printed = call(site / "bin" / "bids-mrfparc-demo", "demo", "--patients", 1, **options)
    assert str(tmp_path / "demo" / "group.html") in printed
    for page in ("group.html", "sub-01.html"):
        text = (tmp_path / "demo" / page).read_text()
        assert "could not be drawn" not in text
        assert all(title in text for title in ("Yeo17", "Combo mapping", "Vasoreactivity"))
