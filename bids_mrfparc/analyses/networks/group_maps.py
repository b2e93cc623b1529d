"""How often each voxel belongs to each network, and to a lesion, read one image at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.maps import open_map, read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.names import join_entities
from bids_mrfparc.group.cohort import StoredResult
from bids_mrfparc.spaces.domain import Domain, domain_of, voxels_of

from .methods.model import METHODS
from .stored import lesion_mask, main_method


def write_maps(
    root: Path, results: list[StoredResult], variants: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Write the maps of each variant and space. Returns what the report needs to find them."""
    groups = defaultdict(list)
    for result in results:
        groups[result.variant, result.record.names.source["space"]].append(result)
    return [
        _write_group(root, alike, variant, space, variants[variant - 1])
        for (variant, space), alike in sorted(groups.items())
    ]


def _write_group(
    root: Path, results: list[StoredResult], variant: int, space: str, settings: dict[str, Any]
) -> dict[str, Any]:
    records = [result.record for result in results]
    domain = _commonest_grid(records)
    ids = np.unique(results[0].tables["networks"]["index"])
    sources = [record.uri(record.path) for record in records]
    bundle = Bundle(
        root,
        {"Sources": sources, "SpatialReference": records[0]["Sources"][0], "Settings": settings},
    )
    template, _, cohort = space.partition("+")
    where = {"tpl": template} | ({"cohort": cohort} if cohort else {})
    tasks = {record.names.source["task"] for record in records}
    task = {"task": tasks.pop() if len(tasks) == 1 else "mixed"}

    def path(desc: str, **entities: str) -> Path:
        name = join_entities(
            where | task | entities | {"desc": desc + (f"Variant{variant}" if variant > 1 else "")}
        )
        return Path(*(f"{key}-{value}" for key, value in where.items()), "func", f"{name}_probseg")

    written: dict[str, Any] = {"Variant": variant, "Space": space, "Networks": {}, "Lesions": None}
    names = results[0].tables["networks"].drop_duplicates("index")["name"].tolist()
    for method in METHODS:
        if chosen := [record for record in records if method in record["Methods"]]:
            shares = _shares(chosen, lambda r, m=method: r.file("dseg", desc=m), domain, ids)  # type: ignore[misc]
            target = path(method, **records[0].names.atlas)
            bundle.layers(
                target,
                domain,
                names,
                (shares[[k]].toarray().reshape(domain.shape) for k in range(len(ids))),
                Description="For each network, the share of participants in whom a voxel belongs "
                "to it, among those who have signal and no lesion there.",
                Method=method,
                Indices=ids.tolist(),
                Participants=len({record.participant for record in chosen}),
            )
            written["Networks"][method] = target.as_posix()

    if masked := [record for record in records if record["Lesion"]]:
        overlap = _shares(masked, lesion_mask, domain, np.array([0, 1]))
        bundle.map(
            target := path("overlap", label="L"),
            domain,
            overlap[[1]].toarray().reshape(domain.shape).astype(np.float32),
            Description="The share of the participants with a lesion mask whose lesion covers a "
            "voxel.",
            Participants=len({record.participant for record in masked}),
        )
        written["Lesions"] = target.as_posix()
    return written


def _commonest_grid(records: list[Record]) -> Domain:
    stems = [record.file("dseg", desc=main_method(record)) for record in records]
    # A variant has only one mesh, and its headers are slow to read.
    domains = [
        domain_of(open_map(stem))
        for stem in (stems[:1] if records[0]["Settings"]["mesh"] else stems)
    ]
    keys = [(domain.shape, voxels_of(domain).affine.round(2).tobytes()) for domain in domains]
    return domains[keys.index(Counter(keys).most_common(1)[0][0])]


def _shares(
    records: list[Record], file: Callable[[Record], Path], domain: Domain, ids: np.ndarray
) -> csr_array:
    """(ids, voxels) share of participants with each value, among those with any of `ids` there."""
    by_participant = defaultdict(list)
    for record in records:
        by_participant[record.participant].append(record)
    size = int(np.prod(domain.shape))
    counts, assessed = csr_array((len(ids), size)), np.zeros(size)
    for own in by_participant.values():
        maps = [read_map(file(record)).on(domain).ravel() for record in own]  # type: ignore[arg-type]
        seen = np.sum([labels >= ids[0] for labels in maps], axis=0)
        assessed += seen > 0
        for labels in maps:  # A participant's visits share one vote.
            voxels = np.flatnonzero(labels)
            counts += csr_array(
                (1 / seen[voxels], (np.searchsorted(ids, labels[voxels]), voxels)), counts.shape
            )
    counts.data /= assessed[counts.indices]
    return counts
