"""The rows of the table of sides, and what casts doubt on them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .methods.index import Estimate, combine
from .methods.pairs import HEMISPHERES, REGIONS, Pairs
from .methods.side import UNCERTAIN, Doubt, Verdict, judge, unless_opposed
from .sources import ALL, COMBINED, REST, Source

# A hindrance counts if it has this share of a region, in places whose twins are free of it.
NOTABLE_SHARE = 0.1
NEAR_LESION_MM = 10.0
# Judgements of how far each kind of index errs however long the scan. They weigh the sources.
REST_SPREAD, TASK_SPREAD = 0.35, 0.15

NEAR_LESION = f"The lesion lies in or within {NEAR_LESION_MM:g} mm of"
LATE = "Blood arrives late in"
UNREACTIVE = "The vessels do not react in"
NO_SIGNAL = "The scan has no signal in"
REVERSED = "The signal falls during the task, so the times of its events may be a block off."


class Hindrance(NamedTuple):
    """Something that can keep language from showing in BOLD."""

    words: str  # the start of a sentence
    where: np.ndarray  # (pairs, 2)


class _Result(NamedTuple):
    estimate: Estimate | None
    measured: float
    doubts: list[Doubt]
    verdict: Verdict


def laterality_rows(
    sources: Sequence[Source], pairs: Pairs, hindrances: Sequence[Hindrance]
) -> list[dict[str, Any]]:
    """Three rows for each source, and three for all together if there are several."""
    results = {source.name: _of_source(source, pairs, hindrances) for source in sources}
    if len(sources) > 1:
        results[COMBINED] = _combined(results)
    return [
        _row(name, region, result)
        for name, regions in results.items()
        for region, result in regions.items()
    ]


def find_doubts(pairs: Pairs, hindrances: Sequence[Hindrance]) -> Iterator[Doubt]:
    """What is alike on both sides favours neither."""
    for words, where in hindrances:
        one_sided = where & ~where[:, ::-1]
        for region in REGIONS:
            own = pairs.of(region)
            shares = one_sided[own].sum(axis=0) / max(own.sum(), 1)
            for hemisphere, share in zip(HEMISPHERES, shares, strict=True):
                if share >= NOTABLE_SHARE:
                    text = f"{words} {share:.0%} of the {hemisphere} {region} region."
                    yield Doubt(hemisphere, region, text)


def _of_source(source: Source, pairs: Pairs, hindrances: Sequence[Hindrance]) -> dict[str, _Result]:
    doubts = list(find_doubts(pairs, [*hindrances, Hindrance(NO_SIGNAL, ~source.has_signal)]))
    shares = {
        region: source.compared[pairs.of(region)].sum() / max(pairs.of(region).sum(), 1)
        for region in (*REGIONS, ALL)
    }
    results = {}
    for region in shares:
        # At rest each region is measured by its tie to the other, so both must be sound.
        needed = REGIONS if source.name == REST else (region,)
        own = [doubt for doubt in doubts if doubt.region in needed or region == ALL]
        estimate, measured = source.estimates.get(region), min(shares[name] for name in needed)
        verdict = _for_sources(judge(estimate, measured, own), [source.name])
        if source.is_reversed:
            verdict = Verdict(UNCERTAIN, REVERSED)
        results[region] = _Result(estimate, measured, own, verdict)
    return _unless_crossed(results)


def _combined(results: dict[str, dict[str, _Result]]) -> dict[str, _Result]:
    combined = {}
    for region in (*REGIONS, ALL):
        parts = {name: regions[region] for name, regions in results.items()}
        estimates = {name: part.estimate for name, part in parts.items() if part.estimate}
        # A failed task says nothing of the side, and must not dilute the others.
        used = {name: found for name, found in estimates.items() if found.above_noise} or estimates
        spreads = [REST_SPREAD if name == REST else TASK_SPREAD for name in used]
        estimate = combine(list(used.values()), spreads) if used else None
        doubts = list(dict.fromkeys(d for name in used or parts for d in parts[name].doubts))
        measured = max(parts[name].measured for name in used or parts)
        verdicts = [part.verdict for part in parts.values()]
        verdict = _for_sources(judge(estimate, measured, doubts), list(used))
        verdict = unless_opposed(verdict, verdicts, "The sources")
        combined[region] = _Result(estimate, measured, doubts, verdict)
    return _unless_crossed(combined)


def _for_sources(verdict: Verdict, names: list[str]) -> Verdict:
    """Healthy people's resting index is often near 0, though few of them are bilateral."""
    if names == [REST] and verdict.side == "bilateral":
        return Verdict(UNCERTAIN, "Both sides look alike, which at rest does not rule out a side.")
    return verdict


def _unless_crossed(results: dict[str, _Result]) -> dict[str, _Result]:
    parts = [results[region].verdict for region in REGIONS]
    verdict = unless_opposed(results[ALL].verdict, parts, "The frontal and temporal regions")
    return results | {ALL: results[ALL]._replace(verdict=verdict)}


def _row(source: str, region: str, result: _Result) -> dict[str, Any]:
    found = result.estimate
    numbers = [found.index, *found.interval, *found.halves] if found else [np.nan] * 5
    index, low, high, first, second = (round(float(number), 3) + 0.0 for number in numbers)
    return {
        "source": source,
        "region": region,
        "index": index,
        "ci_low": low,
        "ci_high": high,
        "side": result.verdict.side,
        "first_half": first,
        "second_half": second,
        "above_noise": bool(found and found.above_noise),
        "measured_share": round(float(result.measured), 3),
        "note": result.verdict.reason,
    }
