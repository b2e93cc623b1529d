import subprocess
import sys

import pytest

from bids_mrfparc.analyses.registry import ANALYSES
from bids_mrfparc.cli.parser import build_parser
from tests.study import in_ras, read
from tests.toy import Spread

WITH_TOY = (*ANALYSES, Spread())


def test_a_new_analysis_brings_its_name_and_flags_to_the_command_line():
    assert "spread" not in build_parser().format_help()
    assert "spread}" in (text := build_parser(WITH_TOY).format_help())
    assert "--spread-scale" in text


@pytest.mark.slow
def test_a_new_analysis_reaches_the_outputs_and_both_reports(study):
    flags = "--analyses", "spread", "--spread-scale", 2
    outcome = study.run(*flags, report=True, analyses=WITH_TOY).ok()
    spread = in_ras(outcome.one("*_desc-spread_statmap.nii.gz"))
    assert spread.max() > 0
    assert "*_toy.json" in outcome.one(".bidsignore").read_text()

    study.run(level="group", report=True, analyses=WITH_TOY).ok()
    assert read(outcome.one("group_spread.tsv"))["largest"].item() == pytest.approx(spread.max())
    for name in ("sub-01.html", "group.html"):
        page = outcome.one(name).read_text()
        assert f"Largest spread: {spread.max():.1f}" in page
        assert "temporal standard deviation of each voxel" in page


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from bids_mrfparc.cli.main import build_parser; build_parser().format_help(); "
        "print(*{'numpy', 'nipype', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
