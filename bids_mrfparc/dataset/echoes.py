"""The echoes of a multi-echo run."""

import logging
import math
from dataclasses import dataclass

from bids_mrfparc.formats.images import Image, open_image
from bids_mrfparc.formats.names import File, same_label
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.spaces.grid import Grid

from .index import Index

log = logging.getLogger(__name__)

_BEST_ECHO_S = 0.03


@dataclass(frozen=True)
class Echo:
    """One echo's series, and its echo time."""

    file: File
    image: Image
    seconds: float


def main_echo(files: list[File], index: Index) -> File:
    """The one that stands for the run: the nearest to 30 ms, or else the second."""

    def rank(file: File) -> tuple[float, bool]:
        seconds = _echo_time(file, index) or math.inf
        return abs(seconds - _BEST_ECHO_S), not same_label(file.get("echo"), "2")

    return min(files, key=rank) if files[0].get("echo") else files[0]


def open_echoes(main: File, files: list[File], index: Index) -> tuple[Echo, ...]:
    """The echoes among a run's files, the earliest first. None if they cannot be combined."""
    by_label = {file.get("echo"): file for file in files if file.root == main.root}
    files = [file for label, file in by_label.items() if label]
    if len(files) < 2 or not main.get("echo"):
        return ()
    if main.suffix != "bold":
        log.warning("Only BOLD echoes are combined, so only %s was used.", main.path.name)
        return ()
    times = [_echo_time(file, index) or 0 for file in files]
    if 0 in times or len(set(times)) < len(times):
        log.warning(
            "The echoes of %s were not combined, and only it was used. Give each echo its own "
            "EchoTime in its sidecar.",
            main.path.name,
        )
        return ()
    echoes = [Echo(f, open_image(f.path), time) for f, time in zip(files, times, strict=True)]
    first, *others = echoes = sorted(echoes, key=lambda echo: echo.seconds)
    for echo in others:
        grid, other = (Grid.of(image.shape, image.affine) for image in (first.image, echo.image))
        if echo.image.n_volumes != first.image.n_volumes or not grid.matches(other):
            log.warning(
                "%s and %s differ in their grid or their number of volumes, so only %s was used. "
                "To combine the echoes, convert the run from the scanner's files again.",
                *(file.path.name for file in (first.file, echo.file, main)),
            )
            return ()
    return tuple(echoes)


def _echo_time(file: File, index: Index) -> float | None:
    return Metadata(file, index.files).number("EchoTime", 0, 1)
