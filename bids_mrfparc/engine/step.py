"""Runs one step in its folder: loads the earlier steps' values, calls, and saves the value."""

import inspect
import mmap
import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.locks import confirm_turns
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.scratch import NO_ROOM, writing

from .graph import Call, Refused, Step

RESULT, FAILURE = "result.pickle", "failure.txt"
_FILES = "files"
_ALIGNMENT, _SHARED_BYTES = 64, 2**21


@dataclass(frozen=True)
class Status:
    """What a step's result starts with."""

    notes: list[Note]  # of this step and those before it
    refusal: str | None = None  # why it has no value
    traceback: str | None = None  # only for the step that raised the refusal
    files: dict[Path, int] = field(default_factory=dict)  # what it keeps beside, and their sizes


def run_step(call: Call, folder: Path) -> None:
    """The earlier steps' folders are beside `folder`."""
    try:
        with collect_notes() as notes:
            arguments, refusals = load_arguments(call, folder, notes)
            value, status = None, Status(notes)
            if refusals and "refusals" not in arguments:
                status = Status(notes, refusals[0])
            else:
                try:
                    value = call.function(**arguments)
                except InputError as error:
                    status = Status(notes, str(error), traceback.format_exc())
        confirm_turns()
        with writing(folder / RESULT), (folder / RESULT).open("wb") as stream:
            pickle.dump(replace(status, files=_sizes(folder)), stream)
            _dump(value, stream)
    except Exception as error:
        with suppress(OSError):
            for path in [folder / RESULT, *_sizes(folder)]:  # On a full disk, this makes room.
                path.unlink(missing_ok=True)
            (folder / FAILURE).write_text(explain(error), errors="backslashreplace")
        raise


def load_arguments(call: Call, folder: Path, notes: list[Note]) -> tuple[dict[str, Any], list[str]]:
    """The function's arguments, and the refusals among them. Adds the earlier steps' `notes`."""
    refusals: list[str] = []

    def load(value: Any) -> Any:
        if isinstance(value, list):
            return [load(item) for item in value]
        if not isinstance(value, Step):
            return value
        with (folder.parent / value.name / RESULT).open("rb") as stream:
            status = pickle.load(stream)
            notes.extend(note for note in status.notes if note not in notes)
            if status.refusal is None:
                return _load(stream)
        if status.refusal not in refusals:
            refusals.append(status.refusal)
        return Refused(status.refusal)

    arguments = {name: load(value) for name, value in call.arguments.items()}
    parameters = inspect.signature(call.function).parameters
    for name, value in (("notes", notes), ("refusals", refusals)):
        if name in parameters:
            arguments[name] = value
    if "step_folder" in parameters:
        arguments["step_folder"] = folder / _FILES
        (folder / _FILES).mkdir(exist_ok=True)
    return arguments, refusals


def read_status(folder: Path) -> Status:
    """Of the step that ran in `folder`."""
    with (folder / RESULT).open("rb") as stream:
        return pickle.load(stream)


def is_reusable(folder: Path) -> bool:
    """Whether the stored result is whole, and no refusal, whose cause may have passed."""
    try:
        with (folder / RESULT).open("rb") as stream:
            status, (sizes, _) = pickle.load(stream), pickle.load(stream)
            end = stream.tell()
        for size in sizes:
            end += -end % _ALIGNMENT + size
        whole = end == (folder / RESULT).stat().st_size and status.files == _sizes(folder)
        return whole and status.refusal is None
    except Exception:  # Half a pickle can raise nearly anything.
        return False


def explain(error: Exception) -> str:
    """What to tell the user. Only a fault of our own gets a traceback."""
    if isinstance(error, MemoryError):
        return (
            "there was not enough memory.\n"
            "Ask for more, or lower --nprocs, and run the same command again."
        )
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return (
            f"the disk or the quota is full: {error}.\n"
            "Make room, and run the same command again. "
            "Steps are kept in --work-dir, or else in the temporary folder, which TMPDIR names."
        )
    if isinstance(error, OSError) and error.errno:
        return (
            f"a file could not be written or read: {error}.\n"
            "Check the free space and the permissions of the output and work folders, "
            "and run the command again."
        )
    trace = "".join(traceback.format_exception(error))
    return f"an internal error stopped the work. Please report it.\n{trace}"


def _sizes(folder: Path) -> dict[Path, int]:
    """By whole paths, since a value names its files by them and so does not survive a move."""
    return {path.resolve(): path.stat().st_size for path in (folder / _FILES).glob("*")}


def _dump(value: Any, stream: BinaryIO) -> None:
    """Arrays follow the pickle as raw bytes, so that `_load` need not copy them."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    pickle.dump(([buffer.raw().nbytes for buffer in buffers], outline), stream)
    for buffer in buffers:
        stream.write(bytes(-stream.tell() % _ALIGNMENT))
        stream.write(buffer.raw())


def _load(stream: BinaryIO) -> Any:
    """Steps share the memory of large values. One that changes a part gets its own copy of it."""
    sizes, outline = pickle.load(stream)
    if sum(sizes) > _SHARED_BYTES:
        content = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY))
    else:  # Each mapping holds a file open, and a step may load hundreds of values.
        content = np.fromfile(stream.name, np.uint8).data
    buffers, end = [], stream.tell()
    for size in sizes:
        start = end + -end % _ALIGNMENT
        end = start + size
        buffers.append(content[start:end])
    if end != len(content):
        raise EOFError(f"{stream.name} is not whole")
    return pickle.loads(outline, buffers=buffers)
