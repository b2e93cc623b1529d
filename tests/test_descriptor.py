import json

from boutiques import validate

from bids_mrfparc.cli.parser import build_parser
from tools.make_boutiques import TARGET, descriptor


def test_the_boutiques_descriptor_is_current_and_valid():
    assert json.loads(TARGET.read_text()) == descriptor(), "run tools/make_boutiques.py"
    validate(str(TARGET))  # Raises if it is not valid.
    flags = {entry.get("command-line-flag") for entry in descriptor()["inputs"]}
    assert {"--participant-label", "--beta", "--use-plugin"} <= flags
    assert all(flag in build_parser().format_help() for flag in flags if flag)
