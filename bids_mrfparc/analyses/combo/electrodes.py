"""Results of electrical stimulation, from a BIDS electrodes table."""

import logging
import re
from dataclasses import dataclass, replace

import numpy as np

from bids_mrfparc.dataset.conditions import body_part
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import Table, column_name, read_table
from bids_mrfparc.wording import counted

log = logging.getLogger(__name__)

# Systems that are the world coordinates of one of the participant's scans.
ON_A_SCAN = ("T1w", "ScanRAS", "ACPC", "individual")

_COLUMNS = ("name", "x", "y", "z")
_MM = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
# "no hand movement" names the hand too.
_DENIAL = re.compile(r"\b(no|not|neg|negative|without)\b|\?")
_NOT_TESTED = ("", "n/a", "na", "nan", "#n/a")


@dataclass(frozen=True)
class Electrodes:
    """Those that were tested."""

    file: File
    system: str
    intended_for: tuple[str, ...]  # the images that the coordinates refer to
    points: np.ndarray  # (n, 3), mm
    responses: list[tuple[str, ...]]  # for each, the body parts or conditions; empty for "none"

    def positive(self, *names: str | None) -> np.ndarray:
        """(n,) True where stimulation gave any of these responses."""
        wanted = {name.lower() for name in names if name}
        return np.array([bool(wanted & set(response)) for response in self.responses], bool)


def find_electrodes(
    index: Index, bold: File, column: str, conditions: list[str]
) -> Electrodes | None:
    """The participant's table with this column, from any session: grids come after the scan."""
    column, tables = column_name(column), {}
    files = index.select("electrodes", (".tsv",), sub=index.participant)
    for file in files:
        if file.path.parent.name in ("eeg", "meg"):
            continue
        table = read_table(file.path, _COLUMNS.__contains__, "the columns name, x, y and z")
        if column in table:
            tables[file.path] = table
        else:
            text = "%s has no column %r, so it gives no comparison with stimulation."
            log.info(text, file.path.name, column)
    if not tables:
        return None
    file = _choose([file for file in files if file.path in tables], bold, column)
    return _read(file, tables[file.path], index, column, [name.lower() for name in conditions])


def _choose(files: list[File], bold: File, column: str) -> File:
    """The run's own session first, and then the system that is the shortest way from the run."""

    def rank(file: File) -> tuple[object, ...]:
        space = file.entities.get("space", "")
        return (
            file.get("ses") != bold.get("ses"),
            space != bold.get("space"),
            "MNI" not in space,
            space != "T1w",
            space not in ON_A_SCAN,
            not space.startswith("fsaverage"),
            space,
        )

    best = [file for file in files if rank(file) == min(map(rank, files))]
    if len(best) > 1:
        fix = f"Merge them, or keep the column {column!r} in only one."
        raise refusal("several electrode tables fit equally well.", fix, tables=best)
    return best[0]


def _read(
    file: File, table: Table, index: Index, column: str, conditions: list[str]
) -> Electrodes | None:
    coordsystem = Metadata(replace(file, suffix="coordsystem"), index.files)
    system, mm = _system_and_unit(file, coordsystem)
    points = np.column_stack([table.numbers(axis, may_lack=True) for axis in "xyz"]) * mm
    cells = [cell.lower() for cell in table.text(column)]
    tested = np.array([cell not in _NOT_TESTED for cell in cells], bool)
    unplaced = tested & np.isnan(points).any(axis=1)
    if unplaced.any():
        electrodes = counted(int(unplaced.sum()), "tested electrode")
        log.warning("%s: left out %s with no coordinates.", file.path.name, electrodes)
    rows = np.flatnonzero(tested & ~unplaced)
    if not len(rows):
        log.warning("%s has no tested electrode.", file.path.name)
        return None
    responses = []
    for row in rows:
        words = [word.strip() for word in re.split(r"[,;+/]", cells[row])]
        found = [word if word in ("none", *conditions) else body_part(word) for word in words]
        if None in found or (_DENIAL.search(cells[row]) and set(words) - {*conditions}):
            fix = "Write hand, tongue, foot, none, a condition of --task-networks, or n/a."
            raise table.fault(row, column, f"holds {cells[row]!r}", fix)
        responses.append(tuple(word for word in found if word and word != "none"))
    intended_for = _intended_for(coordsystem)
    if system == "T1w" and intended_for:  # It need not be the preprocessed one.
        system = "ScanRAS"
    return Electrodes(file, system, intended_for, points[rows], responses)


def _system_and_unit(file: File, coordsystem: Metadata) -> tuple[str, float]:
    """The system's name, and its unit in mm."""
    system, units = (coordsystem.get(f"iEEGCoordinate{key}") for key in ("System", "Units"))
    mm = _MM.get(str(units).strip().lower())
    if system == "Pixels":
        raise refusal(
            "the electrodes are in Pixels, and no transform takes a photograph to the brain.",
            "Give them in an MNI152 space, or on the T1w.",
            file=file,
        )
    if not isinstance(system, str) or mm is None:
        raise refusal(
            f"the electrodes' coordinate system is {system!r} and their units are {units!r}.",
            "Give iEEGCoordinateSystem, and iEEGCoordinateUnits (m, cm or mm), "
            "in the *_coordsystem.json beside it.",
            file=file,
        )
    system, named = system.strip(), file.get("space")
    if named is None or (named in ("T1w", "individual") and system in ON_A_SCAN):
        return system, mm
    if system.lower() not in ("other", named.lower()):
        raise refusal(
            f"the electrodes are in {named} by their name, "
            f"and in {system} by their coordsystem.json.",
            "Correct the one that is wrong.",
            file=file,
        )
    return named, mm


def _intended_for(coordsystem: Metadata) -> tuple[str, ...]:
    given = coordsystem.get("IntendedFor")
    paths = given if isinstance(given, list) else [given]
    return tuple(
        str(path).strip().replace("\\", "/") for path in paths if path not in (None, "", "n/a")
    )
