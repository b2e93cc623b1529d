"""Users' names of conditions, as labels in file names."""

import hashlib
import re
import unicodedata
from collections import Counter


def file_labels(conditions: list[str]) -> list[str]:
    """Letters and digits. Names that would collide, in any letter case, get a digest too."""
    plain = [
        re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:40] for name in conditions
    ]
    repeats = Counter(label.lower() for label in plain)
    return [
        label
        if label and repeats[label.lower()] == 1
        else label + hashlib.sha256(name.encode()).hexdigest()[:6]
        for name, label in zip(conditions, plain, strict=True)
    ]
