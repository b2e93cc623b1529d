"""The one Nipype interface: load the inputs, call a function, save what it returns."""

import dataclasses
import hashlib
import inspect
import pickle
import re
import traceback
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nipype.interfaces import base
from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.errors import InputError
from bids_mrfparc.notes import Note, collect_notes

RESULT, FAILURE = "result.pickle", "failure.txt"


class _Inputs(base.DynamicTraitedSpec, base.BaseInterfaceInputSpec):
    fingerprint = base.Str(
        desc="digest of the code, the fixed arguments and the files that they name"
    )


class _Outputs(base.TraitedSpec):
    result = base.File(
        exists=True, desc="the function's value, and the notes of this step and those before it"
    )


@dataclasses.dataclass(frozen=True)
class _Upstream:
    """Stands for the result of another node, which arrives in this input."""

    field: str


class Step(base.SimpleInterface):
    input_spec = _Inputs
    output_spec = _Outputs

    def __init__(
        self, function: Callable[..., Any], arguments: dict[str, Any], fields: list[str]
    ) -> None:
        super().__init__()
        self.function, self.arguments = function, arguments
        for field in fields:
            self.inputs.add_trait(field, base.File())
            setattr(self.inputs, field, base.Undefined)
        digest = hashlib.sha256(_code_digest())
        for part in _identify([function.__qualname__, arguments]):
            digest.update(part + b"\0")
        self.inputs.fingerprint = digest.hexdigest()

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        try:
            with collect_notes() as notes:
                arguments = {
                    name: self._load(value, notes) for name, value in self.arguments.items()
                }
                if "notes" in inspect.signature(self.function).parameters:
                    arguments["notes"] = notes
                value = self.function(**arguments)
            with (folder / RESULT).open("wb") as stream:
                pickle.dump(notes, stream)
                _dump(value, stream)
        except Exception as error:
            (folder / FAILURE).write_text(explain(error), errors="backslashreplace")
            raise
        self._results["result"] = str(folder / RESULT)
        return runtime

    def _load(self, value: Any, notes: list[Note]) -> Any:
        if isinstance(value, list):
            return [self._load(item, notes) for item in value]
        if not isinstance(value, _Upstream):
            return value
        with Path(getattr(self.inputs, value.field)).open("rb") as stream:
            notes += [note for note in pickle.load(stream) if note not in notes]
            sizes, outline = pickle.load(stream)
            return pickle.loads(
                outline, buffers=[np.fromfile(stream, np.uint8, size) for size in sizes]
            )


def _dump(value: Any, stream: BinaryIO) -> None:
    """Arrays follow the pickle as raw bytes, which NumPy reads several times faster than pickle does."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    pickle.dump(([buffer.raw().nbytes for buffer in buffers], outline), stream)
    stream.writelines(buffer.raw() for buffer in buffers)


def add_step(
    workflow: Workflow,
    name: str,
    function: Callable[..., Any],
    mem_gb: float = 0.4,
    **arguments: Any,
) -> Node:
    """Add a node that calls `function`. An argument that is a node, or a list of nodes, becomes their results.

    A function with a parameter `notes` gets what the steps before it logged. Adding a name again gives the
    node that has it.
    """
    if existing := workflow.get_node(node_name(name)):
        return existing
    sources: dict[str, Node] = {}

    def link(field: str, value: Any) -> Any:
        if isinstance(value, list):
            return [link(f"{field}{i}", item) for i, item in enumerate(value)]
        if isinstance(value, Node):
            sources[field] = value
            return _Upstream(field)
        return value

    arguments = {key: link(key, value) for key, value in arguments.items()}
    node = Node(Step(function, arguments, list(sources)), name=node_name(name), mem_gb=mem_gb)
    workflow.add_nodes([node])
    for field, source in sources.items():
        workflow.connect(source, "result", node, field)
    return node


def node_name(label: str) -> str:
    """Nipype's names can't hold the + of BIDS labels."""
    return re.sub(r"[^\w-]", "--", label)


def read_notes(node: Node) -> list[Note]:
    with Path(node.output_dir(), RESULT).open("rb") as stream:
        return pickle.load(stream)


def explain(error: Exception) -> str:
    """What to tell the user. Only a fault of our own gets a traceback."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there was not enough memory.\nAsk for more, or lower --nprocs, and run the same command again."
    if isinstance(error, OSError) and error.errno:
        return (
            f"a file could not be written or read: {error}.\n"
            "Check the free space and the permissions of the output and work folders, and run the command again."
        )
    return "an internal error stopped the work. Please report it.\n" + "".join(
        traceback.format_exception(error)
    )


def _identify(value: Any) -> Iterator[bytes]:
    """Bytes that change when the value does, or a file that it names."""
    if isinstance(value, Path):
        stat = value.stat() if value.is_file() else None
        yield repr(
            (str(value), stat and (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
        ).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype)).encode() + value.tobytes()
    elif dataclasses.is_dataclass(value):
        yield from _identify(vars(value))
    elif isinstance(value, dict | list | tuple):
        yield str(len(value)).encode()
        for item in value.items() if isinstance(value, dict) else value:
            yield from _identify(item)
    else:
        yield repr(value).encode()


@cache
def _code_digest() -> bytes:
    """A work folder must not outlive a change to the code that filled it."""
    package = Path(__file__).parents[1]
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    ).digest()
