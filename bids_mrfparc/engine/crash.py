"""Crash files, and the command that reruns a failed step alone.

python -m bids_mrfparc.engine.crash STEP_FOLDER
"""

import logging
import os
import pickle
import shlex
import sys
import uuid
from datetime import UTC, datetime
from pathlib import Path

from bids_mrfparc import __version__
from bids_mrfparc.derivatives.files import write_text
from bids_mrfparc.derivatives.folder import LOGS
from bids_mrfparc.derivatives.staging import adding
from bids_mrfparc.scratch import NO_ROOM

from .graph import Call
from .step import FAILURE, explain, load_arguments

_CALL = "call.pickle"


def crash_message(folder: Path, trace: str) -> str:
    """What to tell the user of the step in `folder`, which ended with the traceback `trace`."""
    if (folder / FAILURE).exists() and (text := (folder / FAILURE).read_text(errors="replace")):
        return text
    for number in NO_ROOM:  # Nipype's own files found no room, or the step's reason did not.
        if f"[Errno {number}]" in trace:
            return explain(OSError(number, os.strerror(number), str(folder)))
    cause = trace.strip().rpartition("\n")[2].strip() or "it left no reason"
    return (
        f"the step {folder.name} did not finish: {cause}.\n"
        "Check the job's memory and the free space of the work folder, "
        "and run the same command again."
    )


def write_crash_file(logs: Path, title: str, call: Call, folder: Path | None, cause: str) -> Path:
    """`folder` is the step's, or None if the work folder is a temporary one."""
    if folder is None:
        how = (
            "Its inputs were in a temporary work folder. To rerun this step alone, first run the\n"
            "same command with `-w WORK_DIR`. The new crash file then gives STEP_FOLDER in:\n"
            f"  {shlex.quote(sys.executable)} -m {__name__} STEP_FOLDER"
        )
    else:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _CALL).write_bytes(pickle.dumps(call))
        command = shlex.join([sys.executable, "-m", __name__, str(folder)])
        how = f"To rerun this step alone:\n  {command}"
    lines = [
        f"{title} failed, in bids-mrfparc {__version__}.",
        f"Function: {call.function.__module__}.{call.function.__qualname__}",
        "",
        how,
        "With `-m pdb` before `-m`, it runs in the debugger.",
        "",
        cause,
    ]
    path = logs / f"crash-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}.txt"
    with adding(logs.parent, LOGS) as stage:
        write_text(stage / logs.name / path.name, "\n".join(lines))
    return path


def rerun(folder: Path) -> None:
    """Call a failed step's function in this process, so that its error can be seen and debugged."""
    call = pickle.loads((folder / _CALL).read_bytes())
    arguments, _ = load_arguments(call, folder, [])
    call.function(**arguments)
    print(f"The step {folder.name} now succeeds. Run the whole command again.")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1], _CALL).is_file():
        sys.exit("Give the folder of a failed step, as its crash file names it.")
    logging.basicConfig(level=logging.INFO)
    rerun(Path(sys.argv[1]).absolute())
