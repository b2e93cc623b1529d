"""What the one-page summary shows of language."""

from dataclasses import replace

from bids_mrfparc.derivatives.areas import HEMISPHERES
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Area, Certainty, Evidence, Finding

from .methods.side import UNCERTAIN
from .sources import COMBINED, REST
from .tables import overall_row, read_laterality

_KINDS = {
    Evidence.REST: "From rest only, which agrees with the Wada test less well than a task does",
    Evidence.TASK: "From a language task",
    Evidence.TASK_AND_REST: "From a language task and rest",
}


def language_areas(record: Record) -> list[Area]:
    table, maps = read_laterality(record), record["Maps"]
    if not all(facts["NoBetterThanNoise"] for facts in record["Contrasts"].values()):
        name, evidence = "combined", Evidence.TASK_AND_REST if "rest" in maps else Evidence.TASK
        certainty, reason = Certainty.MODERATE, "weak response to the task"
        if (table["above_noise"][~table["source"].isin([REST, COMBINED])] == "true").any():
            certainty, reason = Certainty.HIGH, "clear response to the task"
    elif "rest" in maps:
        name, evidence = "rest", Evidence.REST
        certainty, reason = Certainty.LOW, "its parts barely connect at rest"
        if (table["above_noise"][table["source"] == REST] == "true").any():
            certainty, reason = Certainty.MODERATE, "its parts connect at rest"
    else:
        return []
    stem = record.file("probseg", True, **maps[name])
    area = Area("language", evidence, lambda stored: stored.read(stem), certainty, reason)
    return _by_hemisphere(area, record) if certainty == Certainty.HIGH else [area]


def _by_hemisphere(area: Area, record: Record) -> list[Area]:
    """A clear response on one side does not vouch for what rest shows on the other."""
    used = [facts for facts in record["Contrasts"].values() if not facts["NoBetterThanNoise"]]
    sides = {side for facts in used for side in facts.get("RespondsIn", HEMISPHERES)}
    if len(sides) != 1:
        return [area]
    weaker = replace(area, certainty=Certainty.MODERATE)
    return [
        replace(area, hemisphere=side)
        if side in sides
        else replace(weaker, hemisphere=side, reason=f"no clear response to the task on the {side}")
        for side in HEMISPHERES
    ]


def side_finding(record: Record) -> Finding:
    table = read_laterality(record)
    row = overall_row(table)
    overall = table[(table["region"] == row["region"]) & (table["source"] != COMBINED)]
    above_noise = overall[overall["above_noise"] == "true"]
    sources = set((above_noise if len(above_noise) else overall)["source"])
    evidence = Evidence.REST if sources == {REST} else Evidence.TASK
    if REST in sources and len(sources) > 1:
        evidence = Evidence.TASK_AND_REST

    if row["side"] == UNCERTAIN:
        # The last sentence names the patient's own cause, if there is one.
        kind = _KINDS[evidence].partition(",")[0]
        detail = f"{kind}. {row['note'].rpartition('. ')[2]}"
    else:
        interval = f"{row['ci_low']:.2f} to {row['ci_high']:.2f}"
        detail = f"{_KINDS[evidence]} (index {row['index']:.2f}, {interval})."
    return Finding("Side of language", row["side"].capitalize(), detail, evidence)
