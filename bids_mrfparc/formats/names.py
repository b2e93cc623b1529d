"""BIDS file names, and the one rule by which a file finds its companions."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.errors import refusal

NIFTI = (".nii.gz", ".nii", ".nii.bz2", ".nii.zst")

# What identifies an acquisition, in BIDS order. The other entities tell its derivatives apart.
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")

_INDICES = ("run", "res", "echo", "chunk")

Entities = dict[str, str]


@dataclass(frozen=True)
class File:
    """A path, what its name says, and the dataset that it was found in."""

    path: Path
    entities: Entities
    suffix: str
    extension: str
    dataset: str = ""
    root: Path | None = None

    @classmethod
    def parse(cls, path: Path, dataset: str = "", root: Path | None = None) -> "File":
        """Read the file's name alone: its folders may hold BIDS-like words that mean nothing."""
        stem, dot, extension = path.name.partition(".")
        parts = [part.partition("-") for part in stem.split("_")]
        entities = {key: value for key, _, value in parts if value}
        if "cohort" in entities and "space" in entities:  # Two spellings of one space.
            entities["space"] += "+" + entities.pop("cohort")
        suffix = next((key for key, dash, _ in reversed(parts) if not dash), "")
        return cls(path, entities, suffix, dot + extension.lower(), dataset, root)

    def __str__(self) -> str:
        return str(self.path)

    def get(self, entity: str) -> str | None:
        return self.entities.get(entity)

    @property
    def acquisition(self) -> Entities:
        return self.pick(*ACQUISITION)

    def pick(self, *keys: str) -> Entities:
        return {key: self.entities[key] for key in keys if key in self.entities}

    @property
    def uri(self) -> str:
        """The BIDS URI, or a file URI outside any dataset."""
        if self.root is None:
            return self.path.absolute().as_uri()
        return f"bids:{self.dataset}:{self.path.relative_to(self.root).as_posix()}"


def acquisition_key(file: File) -> tuple[tuple[str, str], ...]:
    """Equal for all files of one run, however its number is padded. It sorts by that number."""
    return tuple(
        (key, value.zfill(9) if key == "run" else value) for key, value in file.acquisition.items()
    )


def join_entities(entities: Entities) -> str:
    """As in a file's name: sub-01_task-rest."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def same_label(a: str | None, b: str | None) -> bool:
    """Whether two labels are equal, or are one index with other padding."""
    if a and b and a.isdecimal() and b.isdecimal():
        return int(a) == int(b)
    return a == b


def applies(candidate: File, entities: Entities, ignore: Iterable[str] = ()) -> bool:
    """Whether `entities` has every entity of `candidate`, as under BIDS inheritance."""
    for key, value in candidate.entities.items():
        own = entities.get(key)
        same = same_label(value, own) if key in _INDICES else value == own
        if not same and key not in ignore:
            return False
    return True


def companion(
    owner: File, candidates: Iterable[File], ignore: Iterable[str] = ("desc",)
) -> File | None:
    """The most specific candidate that applies to `owner`. Its own dataset settles a tie."""
    # A magnitude series is the run itself, whether or not the names say so.
    entities = {"part": "mag", **owner.entities}

    def rank(file: File) -> tuple[int, bool, int]:
        depth = len(file.path.parts) - len((file.root or Path()).parts)
        return len(file.entities), file.root == owner.root, depth

    found = [file for file in candidates if applies(file, entities, ignore)]
    best = [file for file in found if rank(file) == max(map(rank, found))]
    rivals = [
        file for file in best if file.root == best[0].root and file.entities != best[0].entities
    ]
    if rivals:
        raise refusal(
            "two files fit this one equally well, and it is not clear which belongs to it.",
            "Remove one of them, or add the entities that tell them apart.",
            file=owner,
            candidates=[best[0], *rivals],
        )
    return best[0] if best else None
