"""Kinds of command-line flag, for the parser and for each analysis's options."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

# Takes the arguments of argparse's add_argument.
AddFlag = Callable[..., None]


def number(default: float, low: float, high: float, metavar: str, text: str) -> dict[str, Any]:
    """The arguments of a flag that takes one number of the default's type, from `low` to `high`."""
    return {
        "type": ranged(type(default), low, high),
        "default": default,
        "metavar": metavar,
        "help": f"{text} (default: {default:g})",
    }


def ranged(kind: type, low: float, high: float) -> Callable[[str], float]:
    """A converter to an int or a float from `low` to `high`."""
    noun = "whole number" if kind is int else "number"

    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} from {low:g} to {high:g}")
        return value

    return convert


def path(text: str) -> Path:
    """An absolute path. Links are not followed, since a DataLad link must keep its name."""
    return Path(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100


def folder(text: str) -> Path:
    """The absolute path of a folder that exists."""
    if not path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder. In a container, is it mounted?")
    return path(text)
