"""Which of a participant's results are compared, and what to bear in mind about each pair."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.visits import by_visit

# It says whether the session had a grey-matter map, which is not for the user to set.
_NO_SETTING = "mask"


@dataclass(frozen=True)
class Pair:
    """Results of two visits."""

    earlier: Record
    later: Record

    @property
    def sessions(self) -> tuple[str, str]:
        """Their labels. That of a result with no session is empty."""
        return self.earlier.names.source.get("ses", ""), self.later.names.source.get("ses", "")

    @property
    def differences(self) -> list[str]:
        """In how they were made. With any, they are not compared."""
        before, after = _recipe(self.earlier), _recipe(self.later)
        keys = [key for key in before | after if before.get(key) != after.get(key)]
        if "atlas" in keys and "atlas checksum" in keys:
            keys.remove("atlas checksum")
        return [f"{key} {before.get(key)} and {after.get(key)}" for key in keys]

    def cautions(self) -> Iterator[str]:
        before, after = self.earlier["Lesion"], self.later["Lesion"]
        if before and not after:
            yield "The later visit has no lesion mask, so nothing can show as lost to the lesion."
        elif after and not before:
            yield (
                "The earlier visit has no lesion mask, so what shows as lost may have been in the "
                "lesion already."
            )
        elif before and before["Mask"] == after["Mask"]:
            yield (
                "One lesion mask served both visits, so growth or a resection cannot show as lost. "
                "Give each session its own mask."
            )
        if self.earlier.names.source.get("task") != self.later.names.source.get("task"):
            yield "The visits' maps come from different tasks, which can itself change them."


def visit_pairs(records: Sequence[Record]) -> list[Pair]:
    """Each result with one of the last visit before it that was made alike.

    Those of the last visit are also paired with the first, where a slow drift would show. A result
    that has no partner gets the nearest there is, so that the page can say what differs.
    """
    visits, pairs = list(by_visit(records).values()), []
    for number, visit in enumerate(visits[1:], 1):
        for later in visit:
            closest = [_closest(earlier, later) for earlier in visits[:number]]
            alike = [pair for pair in closest if not pair.differences]
            if not alike or alike[-1] is not closest[-1]:
                pairs.append(closest[-1])
            pairs += alike[-1:]
            if visit is visits[-1] and len(alike) > 1:
                pairs.append(alike[0])
    return pairs


def _closest(visit: list[Record], later: Record) -> Pair:
    """Among those made alike, the one with the same task and run."""

    def distance(pair: Pair) -> tuple[int, int]:
        names = pair.earlier.names.source.items() ^ later.names.source.items()
        return len(pair.differences), len(names)

    return min((Pair(earlier, later) for earlier in visit), key=distance)


def _recipe(record: Record) -> dict[str, Any]:
    settings = {key: value for key, value in record["Settings"].items() if key != _NO_SETTING}
    return {
        "atlas": record["Atlas"]["Name"],
        "atlas checksum": record["Atlas"]["Checksum"],
        "space": record.names.source["space"],
        **settings,
    }
