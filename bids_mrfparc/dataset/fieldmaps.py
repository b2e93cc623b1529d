"""The three kinds of field map that BIDS describes, checked without reading a voxel."""

import logging
import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.text import read_text
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.wording import one_line

from .encoding import WAY_OUT, Incomplete, lacking, shift_per_hz
from .fieldmap_links import ECHO_PLANAR, Links, Shim
from .index import Index
from .raw import RawRun, same_run
from .realignment import stem

log = logging.getLogger(__name__)

_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
_ECHO_S = 0.0001, 0.2
# Of a long series, a few volumes are averaged. They follow those that may be unsteady.
_AVERAGED, _AMONG_FIRST = 5, 15
# Directions nearer than 60° shift an image too much alike to tell the field.
_MOST_COSINE = 0.5
_MOST_B = 50


@dataclass(frozen=True)
class Scan:
    """A file, and which of its volumes to average."""

    file: File
    image: Image
    volumes: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class OppositePair:
    """Two echo-planar scans. `shifts` is (2, 3), the RAS mm by which 1 Hz moves each."""

    scans: tuple[Scan, ...]
    shifts: np.ndarray
    method = "opposite phase encoding"

    @property
    def parameters(self) -> object:
        return self.shifts.round(6).tolist()


@dataclass(frozen=True)
class PhaseMaps:
    """The phase that builds up in `seconds`: one map of it, or one of each echo."""

    phases: tuple[Scan, ...]
    magnitude: Scan
    seconds: float
    method = "phase difference"

    @property
    def scans(self) -> tuple[Scan, ...]:
        return *self.phases, self.magnitude

    @property
    def parameters(self) -> object:
        return self.seconds


@dataclass(frozen=True)
class DirectMap:
    """The field itself, as the scanner or another program worked it out."""

    field: Scan
    magnitude: Scan
    hz_per_unit: float
    method = "direct field map"

    @property
    def scans(self) -> tuple[Scan, ...]:
        return self.field, self.magnitude

    @property
    def parameters(self) -> object:
        return self.hz_per_unit


# Each has a `method` in words, its `scans`, and the `parameters` that their sidecars gave.
FieldMap = OppositePair | PhaseMaps | DirectMap


def find_field_map(run: RawRun, index: Index) -> FieldMap | None:
    """The best usable field map that is linked to a run. If none is usable, the best's fault."""
    links, faults = Links(run.file, index), []
    groups = links.linked()
    for i, files in enumerate(groups):
        try:
            field_map = _open(files, run, links)
        except InputError as fault:
            faults.append(fault)
            continue
        for passed_over in faults:
            text = "%s got another field map, since the first was of no use: %s"
            log.warning(text, run.name, one_line(passed_over))
        links.note_choice([scan.file for scan in field_map.scans], groups[i + 1 :])
        return field_map
    if faults:
        raise faults[0]
    return None


def _open(files: list[File], run: RawRun, links: Links) -> FieldMap:
    by_suffix = {file.suffix: file for file in reversed(files)}
    if file := by_suffix.get("phasediff"):
        return _phase_difference(file, links)
    if file := by_suffix.get("phase1") or by_suffix.get("phase2"):
        return _two_phases(file, links)
    if file := by_suffix.get("fieldmap"):
        return _direct(file, links)
    return _opposite_pair(files, run, links)


def _phase_difference(file: File, links: Links) -> PhaseMaps:
    sidecars = links.sidecars(file)
    first, second = (sidecars.number(f"EchoTime{n}", *_ECHO_S) for n in (1, 2))
    if first and second:
        seconds: float | None = abs(second - first)
    else:
        seconds = sidecars.number("EchoTimeDifference", *_ECHO_S)
    if not seconds:
        raise lacking(
            "a phase difference map needs two different echo times, and its sidecar lacks them.",
            "Give EchoTime1 and EchoTime2, in seconds, as the magnitudes have them.",
            field_map=file,
        )
    return PhaseMaps((_one_volume(file),), _magnitude(file, links), seconds)


def _two_phases(file: File, links: Links) -> PhaseMaps:
    first, second = (_one_volume(_partner(file, links, name)) for name in ("phase1", "phase2"))
    files = [first.file, second.file]
    early, late = (links.sidecars(phase).number("EchoTime", *_ECHO_S) for phase in files)
    if early is None or late is None or early == late:
        raise lacking(
            "two phase maps need two different echo times, and their sidecars lack them.",
            "Give each its EchoTime, in seconds.",
            field_map=files,
        )
    grid, other = (Grid.of(scan.image.shape, scan.image.affine) for scan in (first, second))
    if not grid.matches(other):
        cause = "the two phase maps are on different grids."
        raise refusal(cause, f"Take both from one acquisition. {WAY_OUT}", field_map=files)
    return PhaseMaps((first, second), _magnitude(file, links), late - early)


def _direct(file: File, links: Links) -> DirectMap:
    units = links.sidecars(file).get("Units")
    fix = "Give them in its sidecar, as Hz, rad/s or T."
    if units is None:
        raise lacking("a field map's Units are not given.", fix, field_map=file)
    factor = _HZ_PER_UNIT.get(str(units).strip().lower())
    if factor is None:
        raise refusal(f"a field map's Units are {units!r}.", f"{fix} {WAY_OUT}", field_map=file)
    return DirectMap(_one_volume(file), _magnitude(file, links), factor)


def _one_volume(file: File) -> Scan:
    return Scan(file, open_volume(file.path))


def _magnitude(file: File, links: Links) -> Scan:
    names = ["magnitude1", "magnitude2"]
    names.insert(0 if file.suffix == "fieldmap" else 2, "magnitude")
    magnitude = _partner(file, links, *names)
    return Scan(magnitude, open_image(magnitude.path))


def _partner(file: File, links: Links, *suffixes: str) -> File:
    if partner := links.beside(file, *suffixes) or links.identified_with(file, *suffixes):
        return partner
    raise lacking(
        f"a field map lacks its {suffixes[0]} image.",
        "Convert it from the scanner's files, and put it in the same folder.",
        field_map=file,
        looked_for=f"{file.path.name.rpartition('_')[0]}_{suffixes[0]}.nii.gz",
    )


def _opposite_pair(files: list[File], run: RawRun, links: Links) -> OppositePair:
    """Two scans of one kind have one contrast, so they go before a scan and the run itself."""
    others = [file for file in files if file.suffix in ECHO_PLANAR and not same_run(file, run.file)]
    candidates = [_own_scan(run, others, links), *(_averaged(file) for file in others)]
    scans, shifts, lacks = [], [], []
    for scan in candidates:
        try:
            shifts.append(shift_per_hz(scan.file, scan.image, links.sidecars(scan.file)))
            scans.append(scan)
        except Incomplete as missing:
            lacks.append(missing)
    units = [shift / np.linalg.norm(shift) for shift in shifts]

    def rank(pair: tuple[int, int]) -> tuple[object, ...]:
        a, b = (scans[i].file for i in pair)
        shims = [links.distance(file).shim for file in (a, b)]
        return (
            round(float(units[pair[0]] @ units[pair[1]])),
            set(shims) == {Shim.SAME, Shim.OTHER},
            Shim.OTHER in shims,
            a.suffix != b.suffix,
            a.suffix == "bold",
            _echo_gap(a, b, links),
            a.get("acq") != b.get("acq"),
            max(links.distance(a), links.distance(b)),
        )

    pairs = [
        (i, j) for i, j in combinations(range(len(scans)), 2) if units[i] @ units[j] < _MOST_COSINE
    ]
    if not pairs and lacks:
        raise lacks[0]
    if not pairs:
        # With another scan at hand, the likelier fault is that its link is missing.
        kind = lacking if links.unlinked(files) else refusal
        raise kind(
            "a run and the scans of its field map all have the same phase-encoding direction.",
            "Correct PhaseEncodingDirection in their sidecars, or link the scan that has the "
            f"opposite one. {WAY_OUT}",
            run=run.file,
            field_map=files,
        )
    pairs = [(i, j) for i, j in pairs if _in_one_session(scans[i].file, scans[j].file)]
    if not pairs:
        raise lacking(
            "scans from two sessions, and so in two fields, cannot be paired as a field map.",
            "Link an opposite scan of the run's own session.",
            run=run.file,
            field_map=files,
        )
    i, j = min(pairs, key=rank)
    return OppositePair((scans[i], scans[j]), np.array([shifts[i], shifts[j]]))


def _echo_gap(a: File, b: File, links: Links) -> float:
    """In whole ms, where the sidecars say. Scans with one echo time lose the same signal."""
    first, second = (links.sidecars(file).get("EchoTime") for file in (a, b))
    if isinstance(first, float) and isinstance(second, float):
        return round(1000 * abs(first - second), 0)
    return 0 if a.get("echo") == b.get("echo") else math.inf


def _in_one_session(a: File, b: File) -> bool:
    return a.get("ses") == b.get("ses") or None in (a.get("ses"), b.get("ses"))


def _own_scan(run: RawRun, others: list[File], links: Links) -> Scan:
    """What shows the run's own distortion. For ASL that is best an M0 scan, as its partner is."""
    if not run.volume_types:
        return _averaged(run.file)
    m0 = links.beside(run.file, "m0scan")
    if m0 and m0 not in others and links.sidecars(m0).get("PhaseEncodingDirection"):
        return _averaged(m0)
    kind = "m0scan" if "m0scan" in run.volume_types else "control"
    volumes = [t for t, name in enumerate(run.volume_types) if name == kind]
    return Scan(run.file, run.image, tuple(volumes[:_AVERAGED]))


def _averaged(file: File) -> Scan:
    image = open_image(file.path)
    volumes = _unweighted(file, image.n_volumes) or range(min(image.n_volumes, _AMONG_FIRST))
    return Scan(file, image, tuple(volumes[-_AVERAGED:]))


def _unweighted(file: File, n_volumes: int) -> list[int]:
    """The volumes without diffusion weighting, if the scan has b-values."""
    path = file.path.with_name(f"{stem(file)}.bval")
    if not path.is_file():
        return []
    try:
        b_values = [float(word) for word in read_text(path).split()]
    except ValueError:
        b_values = []
    if len(b_values) != n_volumes or min(b_values) > _MOST_B:
        cause = "a field map's b-values are not one number for each volume, with a 0 among them."
        raise refusal(cause, f"Correct them. {WAY_OUT}", file=path)
    return [t for t, b in enumerate(b_values) if b <= _MOST_B]
