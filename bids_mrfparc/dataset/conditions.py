"""Reads a condition's name as a movement."""

import re
from dataclasses import dataclass

_PARTS = {
    "hand": "hands hand fingers finger",
    "tongue": "tongue lips lip mouth",
    "foot": "foot feet toes toe",
}
_TAPPING = ["tapping", "tap"]
_SIDES = ["left", "right"]
# Words that may be run together with a body part, as in "fingertapping" or "lipspursing".
_FILLERS = (
    "motor task both bilateral movements movement moving move motion clenching clench grasping "
    "grasp gripping grip squeezing squeeze flexion flexing flex wiggling wiggle curling curl "
    "pursing purse smacking puckering opposition thumb index sequence block"
)
_BASELINE = {"rest", "baseline", "fixation", "fix", "off", "null", "pause", "iti"}
_CUES = {"cue", "instruction", "instructions", "control", "stop", "ready", "prepare"}
_NOT_MOVING = _BASELINE | _CUES

_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_VOCABULARY = re.compile(
    "|".join(sorted([*_PART_OF, *_TAPPING, *_SIDES, *_FILLERS.split()], key=len, reverse=True))
)


@dataclass(frozen=True)
class Condition:
    """A trial type, and the movement or the networks that it stands for."""

    trial_type: str
    name: str  # unique across tasks: a trial type such as "on" gets its task's name in front
    part: str | None = None
    side: str | None = None
    networks: tuple[str, ...] = ()  # from --task-networks

    @property
    def is_mapped(self) -> bool:
        return bool(self.part or self.networks)

    def __str__(self) -> str:
        movement = " ".join(filter(None, [self.side, self.part]))
        return f"networks {', '.join(self.networks)}" if self.networks else movement or "not motor"


def words(name: str) -> list[str]:
    """Split at capitals and punctuation, and split what is wholly made of known words."""
    found: list[str] = []
    for word in map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\WA-Z\d_]+", name)):
        pieces = _VOCABULARY.findall(word)
        found += pieces if "".join(pieces) == word else [word]
    return found


def body_part(name: str) -> str | None:
    """Hand, tongue or foot, if the name has just one of them."""
    return _part(words(name), tapping=False)


def is_baseline(trial_type: str) -> bool:
    """Whether it names rest or fixation, which a task is compared with."""
    return bool(words(trial_type)) and set(words(trial_type)) <= _BASELINE


def read_conditions(
    trial_types: list[str], task: str, task_networks: dict[str, tuple[str, ...]]
) -> list[Condition]:
    """How each trial type is read. The task's name counts only if none of them names a part."""
    chosen = {name.lower(): networks for name, networks in task_networks.items()}
    by_task = not any(map(body_part, trial_types))
    conditions = []
    for trial_type in trial_types:
        own, name, part, side = words(trial_type), trial_type, None, None
        networks = chosen.get(trial_type.lower(), ())
        if not _NOT_MOVING & set(own):
            part, side = _part(own, tapping=False), _side(own)
            if by_task and (task.lower() in chosen or _part(words(task), tapping=True)):
                name = task if trial_type == task else f"{task}_{trial_type}"
                part, side = _part(words(task), tapping=True), side or _side(words(task))
                networks = networks or chosen.get(task.lower(), ())
            part = part or _part(own, tapping=True)
        conditions.append(Condition(trial_type, name, part, side if part else None, networks))
    return conditions


def _part(found: list[str], tapping: bool) -> str | None:
    parts = {_PART_OF[word] for word in found if word in _PART_OF}
    if not parts and tapping and set(found) & set(_TAPPING):
        return "hand"
    return parts.pop() if len(parts) == 1 else None


def _side(found: list[str]) -> str | None:
    sides = set(found) & set(_SIDES)
    return sides.pop() if len(sides) == 1 else None
