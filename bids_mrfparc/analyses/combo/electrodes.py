"""Results of electrical stimulation, from a BIDS electrodes table."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.conditions import body_part
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import Table, column_name, read_table

log = logging.getLogger(__name__)

_MM = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
_NOT_TESTED = ("", "n/a", "na", "nan", "#n/a")


@dataclass(frozen=True)
class Electrodes:
    """Those that were tested."""

    file: File
    system: str
    points: np.ndarray  # (n, 3), mm
    responses: list[tuple[str, ...]]  # for each, the body parts or conditions; empty for "none"

    def positive(self, *names: str | None) -> np.ndarray:
        wanted = {name.lower() for name in names if name}
        return np.array([bool(wanted & set(response)) for response in self.responses], bool)


def find_electrodes(
    index: Index, bold: File, column: str, conditions: list[str]
) -> Electrodes | None:
    """The participant's table with this column, from any session: grids are implanted after the scan."""
    column, tables = column_name(column), []
    for file in index.select("electrodes", (".tsv",), sub=index.participant):
        if not {"eeg", "meg"} & {file.path.parent.name}:
            table = read_table(
                file.path, ("name", "x", "y", "z").__contains__, "the columns name, x, y and z"
            )
            if column in table:
                tables.append((file, table))
            else:
                log.info(
                    "%s has no column %r, so it gives no comparison with stimulation.",
                    file.path.name,
                    column,
                )
    if not tables:
        return None

    def rank(file: File) -> tuple[bool, bool, bool, bool]:
        space = file.entities.get("space", "")
        return (
            file.get("ses") != bold.get("ses"),
            space != bold.get("space"),
            "MNI" not in space,
            space != "T1w",
        )

    best = min(rank(file) for file, _ in tables)
    (file, table), *rivals = [(file, table) for file, table in tables if rank(file) == best]
    if rivals:
        fix = f"Merge them, or keep the column {column!r} in only one."
        raise refusal(
            "several electrode tables fit equally well.",
            fix,
            tables=[file, *(f for f, _ in rivals)],
        )
    return _read(file, table, index, column, [name.lower() for name in conditions])


def _read(
    file: File, table: Table, index: Index, column: str, conditions: list[str]
) -> Electrodes | None:
    metadata = Metadata(
        File(file.path, file.entities, "coordsystem", ".json", file.dataset, file.root), index.files
    )
    system, units = (metadata.get(f"iEEGCoordinate{key}") for key in ("System", "Units"))
    scale = _MM.get(str(units).strip().lower())
    if not isinstance(system, str) or scale is None:
        cause = f"the electrodes' coordinate system is {system!r} and their units are {units!r}."
        fix = "Give iEEGCoordinateSystem, and iEEGCoordinateUnits (m, cm or mm), in the *_coordsystem.json beside it."
        raise refusal(cause, fix, file=file)
    system, named = system.strip(), file.get("space")
    if named and system.lower() not in ("other", named.lower()):
        cause = f"the electrodes are in {named} by their name, and in {system} by their coordsystem.json."
        raise refusal(cause, "Correct the one that is wrong.", file=file)

    cells = [cell.lower() for cell in table.text(column)]
    tested = np.array([cell not in _NOT_TESTED for cell in cells], bool)
    points = np.column_stack([table.numbers(axis, may_lack=True) for axis in "xyz"]) * scale
    if (unplaced := tested & np.isnan(points).any(axis=1)).any():
        log.warning(
            "%d tested electrodes of %s have no coordinates, and were left out.",
            unplaced.sum(),
            file.path.name,
        )
    rows = np.flatnonzero(tested & ~unplaced)
    if not len(rows):
        log.warning("%s has no tested electrode.", file.path.name)
        return None
    responses = []
    for row in rows:
        words = [word.strip() for word in re.split(r"[,;+/]", cells[row])]
        found = [word if word in ("none", *conditions) else body_part(word) for word in words]
        if None in found:
            fix = "Write hand, tongue, foot, none, a condition of --task-networks, or n/a for not tested."
            raise table.fault(row, column, f"holds {cells[row]!r}", fix)
        responses.append(tuple(word for word in found if word and word != "none"))
    return Electrodes(file, named or system, points[rows], responses)
