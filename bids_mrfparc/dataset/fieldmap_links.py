"""Finds the scans that a run's sidecars, or their own, name as its field map."""

import logging
import math
import re
from enum import IntEnum
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import File, acquisition_key
from bids_mrfparc.formats.sidecars import Metadata

from .index import Index
from .raw import is_raw, same_run
from .realignment import stem

log = logging.getLogger(__name__)

ECHO_PLANAR = ("epi", "sbref", "m0scan", "bold")
_MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
_MAPS = ("phasediff", "phase1", "phase2", "fieldmap")
_TIME = re.compile(r"(\d+):(\d+):(\d+(?:\.\d+)?)")


class Shim(IntEnum):
    """A scan's ShimSetting, against a run's."""

    SAME = 0
    UNKNOWN = 1
    OTHER = 2


class Distance(NamedTuple):
    """Of a scan from a run. The nearer, the more alike their fields."""

    other_session: bool
    shim: Shim
    seconds: float


class Links:
    """The scans of a run's participant and dataset that can be part of a field map."""

    def __init__(self, run: File, index: Index) -> None:
        assert run.root is not None
        folder = run.root / f"sub-{index.participant}"
        paths = sorted([*folder.glob("fmap/sub-*"), *folder.glob("ses-*/fmap/sub-*")])
        in_fmap = [File.parse(path, run.dataset, run.root) for path in paths]
        self.run, self._files = run, index.files + in_fmap
        self.scans = [
            file
            for file in self._files
            if file.root == run.root
            and file.suffix in (*ECHO_PLANAR, *_MAPS, *_MAGNITUDES, "asl")
            and is_raw(file)
        ]
        # These exist only to measure the field.
        self._maps = [
            file for file in self.scans if file in in_fmap and file.suffix not in _MAGNITUDES
        ]

    def sidecars(self, file: File) -> Metadata:
        return Metadata(file, self._files)

    def beside(self, file: File, *suffixes: str) -> File | None:
        """The scan of the same acquisition that has the first of the suffixes."""
        same = [scan for scan in self.scans if acquisition_key(scan) == acquisition_key(file)]
        return next((scan for suffix in suffixes for scan in same if scan.suffix == suffix), None)

    def identified_with(self, file: File, *suffixes: str) -> File | None:
        """The session's one scan with the first of the suffixes that shares a B0FieldIdentifier."""
        names = set(self._names(file, "B0FieldIdentifier"))
        for suffix in suffixes:
            alike = [
                s for s in self.scans if s.suffix == suffix and s.get("ses") == file.get("ses")
            ]
            found = [scan for scan in alike if names & set(self._names(scan, "B0FieldIdentifier"))]
            if len(found) == 1:
                return found[0]
        return None

    def linked(self) -> list[list[File]]:
        """The scans of each of the run's field maps, the nearest first.

        B0FieldSource goes before IntendedFor.
        """
        sources = self._names(self.run, "B0FieldSource")
        groups = [self._identified(source) for source in sources]
        groups = [group for group in groups if group] or self._intended()
        if not groups:
            self._explain(sources)
        groups = [sorted(group, key=self.distance) for group in groups]
        return sorted(groups, key=lambda group: self.distance(group[0]))

    def distance(self, file: File) -> Distance:
        own, other = self._seconds(self.run), self._seconds(file)
        shims = [self.sidecars(scan).get("ShimSetting") for scan in (self.run, file)]
        shim = Shim.UNKNOWN
        if all(shims):
            shim = Shim.SAME if shims[0] == shims[1] else Shim.OTHER
        return Distance(
            file.get("ses") not in (None, self.run.get("ses")),
            shim,
            math.inf if own is None or other is None else abs(own - other),
        )

    def note_choice(self, files: list[File], rivals: list[list[File]]) -> None:
        """`files` were chosen, ahead of the field maps `rivals`."""
        run, names = self.run.path.name, ", ".join(file.path.name for file in files)
        distances = list(map(self.distance, files))
        if rivals and self.distance(rivals[0][0]) in distances and max(distances).shim != Shim.SAME:
            log.warning(
                "%s has several field maps, and no ShimSetting or AcquisitionTime says which is "
                "its own. It got %s. To choose, link only one.",
                run,
                names,
            )
        elif rivals:
            log.info("%s has several field maps, and got %s.", run, names)
        farthest = max(distances)
        if farthest.other_session or farthest.shim == Shim.OTHER:
            log.warning(
                "The field map of %s has another %s than the run, so its field may differ: %s.",
                run,
                "session" if farthest.other_session else "ShimSetting",
                names,
            )

    def unlinked(self, linked: list[File]) -> list[File]:
        """The session's other scans in fmap, but for those of diffusion."""
        return [
            file
            for file in self._maps
            if file not in linked
            and file.get("ses") in (None, self.run.get("ses"))
            and not self._is_for_diffusion(file)
        ]

    def _identified(self, source: str) -> list[File]:
        found = [scan for scan in self.scans if source in self._names(scan, "B0FieldIdentifier")]
        # A run and its single-band reference may bear the name, and their partner be missing.
        key = acquisition_key(self.run)
        partners = [
            scan
            for scan in found
            if scan in self._maps or (scan.suffix in ECHO_PLANAR and acquisition_key(scan) != key)
        ]
        # Many datasets use one identifier in every session.
        if any(scan.get("ses") == self.run.get("ses") for scan in partners):
            return [scan for scan in found if scan.get("ses") == self.run.get("ses")]
        return partners

    def _intended(self) -> list[list[File]]:
        groups: dict[tuple[object, ...], list[File]] = {}
        for file in self._maps:
            if any(same_run(target, self.run) for target in self._targets(file)):
                kind = "phase" if file.suffix in ("phase1", "phase2") else file.suffix
                groups.setdefault((kind, *file.pick("ses", "acq", "run").items()), []).append(file)
        # The two of a pair are often told apart by acq or run, as well as by dir.
        alone = [key for key, files in groups.items() if key[0] == "epi" and len(files) == 1]
        if len(alone) > 1:
            groups["epi",] = [groups.pop(key)[0] for key in alone]
        return list(groups.values())

    def _targets(self, file: File) -> list[File]:
        """A name identifies a run, so URIs and any system's paths are read alike."""
        names = [PureWindowsPath(text).name for text in self._names(file, "IntendedFor")]
        return [File.parse(file.path.parent / name.rpartition(":")[2]) for name in names]

    def _names(self, file: File, key: str) -> list[str]:
        try:
            sidecars = self.sidecars(file)
        except InputError as fault:  # It may belong to a scan that is never used.
            log.warning("%s cannot serve as a field map: %s", file.path.name, fault)
            return []
        value = sidecars.get(key)
        if value is not None and self._is_a_siblings(sidecars.source(key), file, sidecars):
            return []
        items = value if isinstance(value, list) else [value]
        if any(isinstance(item, list | dict) for item in items):
            cause = f"{key} is neither a text nor a list of texts."
            raise refusal(cause, "Correct it.", file=sidecars.source(key))
        names = [str(item).strip() for item in items if item is not None]
        return [name for name in names if name not in ("", "n/a")]

    def _is_a_siblings(self, source: Path, file: File, sidecars: Metadata) -> bool:
        """By its name, a scan inherits from a plainer one's sidecar. Its links are not meant."""
        owners = {scan.path.with_name(stem(scan)) for scan in self.scans if scan != file}
        return source != sidecars.sidecars[-1].path and source.with_suffix("") in owners

    def _seconds(self, file: File) -> float | None:
        """Since midnight."""
        sidecars = self.sidecars(file)
        time = sidecars.get("AcquisitionTime") or sidecars.get("AcquisitionDateTime")
        if found := _TIME.search(str(time)):
            hours, minutes, seconds = map(float, found.groups())
            return 3600 * hours + 60 * minutes + seconds
        return None

    def _explain(self, sources: list[str]) -> None:
        """Warn of what looks like a link that was meant, and is missing or broken."""
        assert self.run.root is not None
        if sources:
            log.warning(
                "%s gives %s as its B0FieldSource, but no field map has that B0FieldIdentifier, "
                "so none was used. Add it to the field map's sidecars.",
                self.run.path.name,
                " and ".join(map(repr, sources)),
            )
            return
        if unused := [file.path.name for file in self.unlinked([])]:
            log.warning(
                "Nothing links %s to %s, so no field map was used. If they belong together, add "
                '"%s" to IntendedFor in the sidecars of the field map.',
                ", ".join(unused),
                self.run.path.name,
                "bids::" + self.run.path.relative_to(self.run.root).as_posix(),
            )
        elif not self._maps and (alone := [s for s in self.scans if s.suffix in _MAGNITUDES]):
            text = "%s is part of a field map whose phase or field image is missing."
            log.warning(text, alone[0].path.name)

    def _is_for_diffusion(self, file: File) -> bool:
        return {target.suffix for target in self._targets(file)} == {"dwi"}
