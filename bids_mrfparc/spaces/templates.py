"""Template spaces, and the TemplateFlow files that are already on disk. Nothing here downloads."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_dir

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import File

log = logging.getLogger(__name__)

BUNDLED = Path(__file__).parents[1] / "data"
BUNDLED_SPACE = "MNI152NLin6Asym"
FETCH_FIX = (
    "Run bids-mrfparc-fetch once, on a machine with a network and with the same TEMPLATEFLOW_HOME."
)
# Templates of adult size that lie within a few mm of each other.
_ALIGNED = ("MNI152", "MNIPediatricAsym", "MNIColin27")


@dataclass(frozen=True)
class TemplateMapping:
    """How an image gets from one template to another."""

    source: str
    target: str
    transform: Path | None = None

    def __str__(self) -> str:
        if self.source == self.target:
            return "none needed"
        how = self.transform.name if self.transform else "world coordinates"
        return f"from {self.source} to {self.target} by {how}"


def reachable(source: str, target: str) -> bool:
    """Whether an image can be moved from one template to another with what is on disk."""
    return (
        source == target
        or (_is_aligned(source) and _is_aligned(target))
        or bool(_transform(source, target))
    )


def find_mapping(
    source: str, target: str, what: str, path: Path, points: bool = False
) -> TemplateMapping:
    """TemplateFlow's transform if it is on disk. Otherwise world coordinates, with a warning.

    To move `points`, it is the transform that would move an image the other way.
    """
    transform = (
        None
        if source == target
        else _transform(*((target, source) if points else (source, target)))
    )
    if source != target and transform is None:
        if not (_is_aligned(source) and _is_aligned(target)):
            raise refusal(
                f"the {what} is in {source} and the run in {target}, "
                "and there is no transform between them.",
                f"Supply it in {target}.",
                file=path,
            )
        log.warning(
            "The %s is in %s and the run in %s, "
            "and TemplateFlow's transform between them is not on disk. "
            "It was resampled in world coordinates, which can be a few mm off. "
            "bids-mrfparc-fetch gets the transforms between "
            "MNI152NLin6Asym and MNI152NLin2009cAsym.",
            what,
            source,
            target,
        )
    return TemplateMapping(source, target, transform)


def templateflow_home() -> Path:
    """The folder of all that was fetched."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def fetched(template: str, suffix: str, extension: str = ".nii.gz", **entities: str) -> list[Path]:
    """The template's files that have content. TemplateFlow keeps the others as empty files.

    They are found by name, since TemplateFlow's own index takes seconds to build.
    """
    name, _, cohort = template.partition("+")
    folder = templateflow_home() / f"tpl-{name}"
    if cohort:
        folder /= f"cohort-{cohort}"
    files = map(File.parse, folder.glob(f"tpl-*_{suffix}{extension}"))
    return sorted(f.path for f in files if f.pick(*entities) == entities and has_content(f.path))


def _is_aligned(space: str) -> bool:
    return space.upper() == "MNI" or space.startswith(_ALIGNED)


def has_content(path: Path) -> bool:
    """Whether a file exists and is not empty."""
    return path.is_file() and path.stat().st_size > 0


def _transform(source: str, target: str) -> Path | None:
    return next(iter(fetched(target, "xfm", ".h5", **{"from": source})), None)
