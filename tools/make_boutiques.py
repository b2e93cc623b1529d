"""Write boutiques.json from the command's parser.

python tools/make_boutiques.py
"""

import argparse
import json
from pathlib import Path

from bids_mrfparc import __version__
from bids_mrfparc.cli.parser import build_parser

TARGET = Path(__file__).parents[1] / "boutiques.json"
FILES = {"bids_dir", "bids_filter_file", "atlas_labels", "lesion_dir", "cvr_events"}
NUMBERS = {"int", "convert"}  # The names of the parser's functions for them.


def describe(action):
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "value-key": f"[{action.dest.upper()}]",
    }
    entry["description"] = action.help % vars(action)
    number = getattr(action.type, "__name__", "") in NUMBERS
    entry["type"] = (
        "Flag"
        if action.nargs == 0
        else "File"
        if action.dest in FILES
        else "Number"
        if number
        else "String"
    )
    if action.option_strings:
        entry |= {
            "command-line-flag": next(flag for flag in action.option_strings if flag[:2] == "--"),
            "optional": True,
        }
    if action.nargs not in (None, 0):
        entry["list"] = True
    if isinstance(action.nargs, int) and action.nargs:
        entry |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def descriptor():
    parser = build_parser()
    inputs = [describe(a) for a in parser._actions if argparse.SUPPRESS not in (a.help, a.default)]
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {
            "type": "docker",
            "image": f"{parser.prog}:{__version__}",
            "entrypoint": True,
        },
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "results", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": 1, "description": "A participant failed. The others finished."},
            {"code": 2, "description": "Wrong usage."},
        ],
        "tags": {"domain": ["neuroinformatics", "fmri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    TARGET.write_text(json.dumps(descriptor(), indent=2) + "\n")
