"""The step that writes all of a participant's results."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

from bids_mrfparc.analyses.networks.outputs import NetworksResult
from bids_mrfparc.derivatives.files import staging, write_json, write_text
from bids_mrfparc.derivatives.records import publish, read_records
from bids_mrfparc.locks import lock
from bids_mrfparc.notes import Note
from bids_mrfparc.spaces.grid import Grid

from .native import add_native
from .native_plan import Native

log = logging.getLogger(__name__)


class Result(Protocol):
    def write(self, root: Path) -> tuple[Path, dict[str, Any]]:
        """Write the files under `root`. Returns the path and content of their record."""


def write_results(
    results: list[Result],
    natives: list[Native | None],
    output_dir: Path,
    participant: str,
    planning: list[Note],
    notes: list[Note],
) -> None:
    now = datetime.now(UTC)
    # BIDS has no name for maps on a surface, so beside those alone the validator would call this file an orphan.
    for atlas in (
        r.atlas for r in results if isinstance(r, NetworksResult) and isinstance(r.grid, Grid)
    ):
        write_json(
            output_dir / f"atlas-{atlas.entities['atlas']}_description.json", atlas.description
        )
    with staging(output_dir, f"sub-{participant}") as stage:
        records = dict(
            add_native(stage, r.write(stage), native)
            for r, native in zip(results, natives, strict=True)
        )
        made = {"Made": f"{now:%Y-%m-%dT%H:%M:%SZ}"}
        with lock(output_dir):  # Another job may be replacing the same participant's results.
            publish(
                stage,
                output_dir,
                participant,
                {path: content | made for path, content in records.items()},
            )
    for record in read_records(output_dir, participant):
        if record.path.relative_to(output_dir) not in records:
            log.info(
                "The result %s is from an earlier run, and was left as it was.", record.path.name
            )
    lines = [
        f"{logging.getLevelName(note.level)}: {note.text}\n"
        for note in dict.fromkeys([*planning, *notes])
    ]
    write_text(
        output_dir / f"sub-{participant}" / "log" / f"{now:%Y%m%dT%H%M%SZ}.log", "".join(lines)
    )
