"""Each zip file is a simulated patient's output, as the first release of its format wrote it.

Never remake one.
"""

import shutil
from pathlib import Path

import pytest

from bids_mrfparc.derivatives.folder import FORMAT_VERSION
from tests.study import read, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_folder_opens_whole(tmp_path, version):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), tmp_path)
    run(tmp_path, tmp_path, "participant", "--reports-only").ok()
    outcome = run(tmp_path, tmp_path, "group").ok()
    for page in ("sub-01.html", "group.html"):
        text = outcome.one(page).read_text()
        assert "could not be drawn" not in text
        assert all(title in text for title in ("Yeo17", "Combo mapping", "Vasoreactivity"))
    rows = read(outcome.one("group_networks.tsv")).query("method == 'softmrf'")
    assert rows["cohesion"].tolist() == outcome.table("softmrf_dseg")["cohesion"].tolist()
