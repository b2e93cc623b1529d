"""A graph of steps: plain function calls, whose arguments may be the values of earlier steps."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .fingerprint import digest

BASE_GB = 0.4


@dataclass(frozen=True)
class Step:
    """Stands for a step's value. As an argument, alone or in a list, it becomes that value."""

    name: str


@dataclass(frozen=True)
class Refused:
    """Stands in place of the value of a step that was refused."""

    message: str


@dataclass(frozen=True)
class Call:
    """What a step does."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    mem_gb: float
    writes: bool

    @property
    def fingerprint(self) -> str:
        return digest([self.function, self.arguments])

    @property
    def upstream(self) -> list[Step]:
        return list(dict.fromkeys(_steps_in(list(self.arguments.values()))))


class Graph:
    """The steps for one participant, or for the group. `label` starts each message about them.

    A step whose function raises InputError is refused, and so is every step that needs its value.
    The other steps go on. A function with a parameter `notes` gets what the steps before it logged.
    One with a parameter `refusals` runs in any case: it gets `Refused` in place of each such
    value, and there the messages. One with a parameter `step_folder` may keep files there for the
    later steps.
    """

    def __init__(self, label: str, stage: str = "") -> None:
        self.label = label
        self.name = _nipype_name(f"{label}_{stage}" if stage else label)
        self.calls: dict[str, Call] = {}

    def add(
        self, name: str, function: Callable[..., Any], mem_gb: float = BASE_GB, **arguments: Any
    ) -> Step:
        """Add a step that a later run may reuse. Adding the same one again gives the first."""
        return self._add(name, Call(function, arguments, mem_gb, writes=False))

    def add_writer(
        self, name: str, function: Callable[..., Any], mem_gb: float = BASE_GB, **arguments: Any
    ) -> Step:
        """Add a step that touches the output folder. It always runs, and its notes are shown."""
        return self._add(name, Call(function, arguments, mem_gb, writes=True))

    def _add(self, name: str, call: Call) -> Step:
        name = _nipype_name(name)
        first = self.calls.setdefault(name, call)
        if first is not call and first.fingerprint != call.fingerprint:
            raise ValueError(f"two different steps of {self.label} are named {name}")
        return Step(name)


def _steps_in(value: Any) -> list[Step]:
    if isinstance(value, list):
        return [step for item in value for step in _steps_in(item)]
    return [value] if isinstance(value, Step) else []


def _nipype_name(label: str) -> str:
    """Nipype's names can't hold the + of BIDS labels."""
    return re.sub(r"[^\w-]", "--", label)
