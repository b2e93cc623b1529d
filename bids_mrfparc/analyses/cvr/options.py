"""The flags of the vasoreactivity analysis."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.flags import AddFlag, path


@dataclass(frozen=True)
class CvrOptions:
    events: Path | None = None


def add_options(add: AddFlag) -> None:
    add(
        "--cvr-events",
        type=path,
        metavar="FILE",
        help="the CO2 blocks of every ASL run, as an events table",
    )


def read_options(args: Namespace) -> CvrOptions:
    return CvrOptions(args.cvr_events)
