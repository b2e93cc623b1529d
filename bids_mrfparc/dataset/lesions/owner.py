"""Whose a file in --lesion-dir is.

The answer rests on the file's path and the dataset's labels, never on who is being processed. So
separate jobs agree, and no file has two owners.
"""

import re
from collections.abc import Collection
from itertools import pairwise

_EDGE_BEFORE, _EDGE_AFTER = r"(?<![^\W_])", r"(?![^\W_])"
_SUBJECT = re.compile(r"(?i:sub)-([A-Za-z0-9+]+)")
_PERSON = "subject|subj|sub|participant|patient|pat|pt|case|id"
_THING = "lesion|tumou?r|stroke|mask|roi|voi|seg"
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR, _MM, _DD = r"(?:19|20)\d\d", r"(?:0?[1-9]|1[0-2])", r"(?:0?[1-9]|[12]\d|3[01])"
_TIME = r"(?:[T_ ]\d\d[-.:h]\d\d(?:[-.:]\d\d)?)?"
_DATES = (
    rf"{_YEAR}(?P<a>[-_./ ]){_MM}(?P=a){_DD}{_TIME}",
    rf"{_DD}(?P<b>[-_. ]){_DD}(?P=b){_YEAR}{_TIME}",
    r"\d\d(?P<c>[-.])\d\d(?P=c)\d\d",
    rf"(?:{_DD}[-. ]?)?{_MONTH}[-_. ]?(?:{_DD}[-_., ]+)?{_YEAR}",
    rf"(?:{_YEAR}[-_. ]?)?{_MONTH}[-. ]?{_DD}|{_DD}[-. ]?{_MONTH}(?:[-. ]?\d\d)?",
    rf"{_YEAR}[-.]{_MM}|{_MM}[-.]{_YEAR}",
)
_DATE = re.compile(rf"(?<!\d)(?<![a-z])(?:{'|'.join(_DATES)})(?![\da-z])", re.IGNORECASE)
# Numbers that count something other than people.
_COUNTED = re.compile(
    rf"{_EDGE_BEFORE}(?:(?:ses|run|res|label|space|acq|desc|task)-[a-z0-9+]+"
    r"|(?:ses|session|visit|run|scan|day|week|month|timepoint|version|rater|reader|segment|label"
    r"|series|site|batch|cohort|group|study|wave)[-_ ]?\d+"
    rf"|\(\d+\)|\d+(?:\.\d+)? ?(?:mm|t)){_EDGE_AFTER}",
    re.IGNORECASE,
)
# These hold digits and are nobody's name, unless a participant has just that label.
_NO_NAME = re.compile(
    rf"(?i)[a-z]*t[12][a-z]*|mp2rage|b0|b1000|n4|[23]d|v\d+|tp\d+|[a-z]*(mni|brats|sri|spm)\d+\w*"
    rf"|bz2|{_YEAR}(\d{{4}}(t?\d+)?)?"
)
_PART_OF_DATE = re.compile(
    rf"{_EDGE_BEFORE}(?:{_YEAR}|\d\d)(?:[-_. ](?:{_YEAR}|\d\d))+{_EDGE_AFTER}"
)
_NUMBERED = re.compile(r"[^\W_]*\d[^\W_]*")
_NAMED_PERSON = re.compile(rf"(?i){_EDGE_BEFORE}(?:{_PERSON})[-_ ]?(\d[^\W_]*)")
_NOT_A_PATIENT = re.compile(rf"(?i){_EDGE_BEFORE}(?:control|ctrl|hc)[-_ ]?\d+")

Span = tuple[int, int]


def mentions(path: str, label: str) -> bool:
    """Whether a path holds a label, outside any date and any longer name."""
    if subjects := _SUBJECT.findall(path):
        return label in subjects
    return bool(_spans(_without_counts(path, [label]), label))


def owner(path: str, labels: Collection[str]) -> str | None:
    """The participant whom a path, relative to the folder, names beyond doubt."""
    if subjects := set(_SUBJECT.findall(path)):
        return subjects.pop() if len(subjects) == 1 else None
    text = _without_counts(path, labels)
    found = [(span, label) for label in labels for span in _spans(text, label)]
    # In "control_01", the label control01 beats 01.
    found = [
        (span, label)
        for span, label in found
        if not any(span != other and _within(span, other) for other, _ in found)
    ]
    if people := [match.span(1) for match in _NAMED_PERSON.finditer(text)]:
        if not all(any(_within(person, span) for span, _ in found) for person in people):
            return None
        named = {label for span, label in found if any(_within(p, span) for p in people)}
        return named.pop() if len(named) == 1 else None
    if len({label for _, label in found}) != 1:
        return None
    label, spans = found[0][1], [span for span, _ in found]
    return None if _has_rival(text, label, spans) else label


def _has_rival(text: str, label: str, spans: list[Span]) -> bool:
    """Whether it may be part of a date, or the person an earlier word or a longer number."""
    if not label.isdecimal():
        return False
    if _NOT_A_PATIENT.search(text):
        return True
    dates = [match.span() for match in _PART_OF_DATE.finditer(text)]
    if len(label) <= 2 and all(any(_within(span, date) for date in dates) for span in spans):
        return True
    for word in _NUMBERED.finditer(text):
        if _NO_NAME.fullmatch(word[0]) or any(_within(span, word.span()) for span in spans):
            continue
        if word.start() < min(spans)[0] or (word[0].isdecimal() and len(word[0]) > len(label)):
            return True
    return False


def _without_counts(path: str, labels: Collection[str]) -> str:
    """Without its dates and other numbers. But a participant may be called scan01."""
    names = {label.lower() for label in labels if not label.isdecimal()}

    def blank(match: re.Match[str]) -> str:
        return match[0] if re.sub("[-_ ]", "", match[0]).lower() in names else "|"

    return _COUNTED.sub(blank, _DATE.sub(blank, path))


def _spans(text: str, label: str) -> list[Span]:
    """BIDS labels lose their punctuation, so P01 is also P_01. But 11 is never 1_1."""
    pattern = re.escape(label[0])
    for before, character in pairwise(label):
        if not (before + character).isdecimal():
            pattern += "[-_ ]?"
        pattern += re.escape(character)
    prefix = f"(?:{_PERSON}|{_THING}|p|s)?" if label[0].isdecimal() else ""
    pattern = rf"{_EDGE_BEFORE}{prefix}({pattern})(?:{_THING})?{_EDGE_AFTER}(?!\+)"
    return [match.span(1) for match in re.finditer(pattern, text, re.IGNORECASE)]


def _within(inner: Span, outer: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]
