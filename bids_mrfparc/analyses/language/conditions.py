"""Reads the names of a run's conditions as language, as its control, or as neither."""

from dataclasses import dataclass

from bids_mrfparc.dataset.conditions import body_part, is_baseline, words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LANGUAGE = _set(
    "language lang verb verbs sentence sentences story stories narrative naming "
    "fluency rhyme rhymes rhyming semantic semantics phonological phonemic antonym antonyms "
    "synonym synonyms reading speech comprehension"
)
# Memory and vision experiments show words too, so these need some other sign of language.
_WORDS = _set("word words noun nouns")
_CONTROL = _set(
    "control ctrl ctl non pseudo reverse reversed backward backwards scrambled degraded "
    "jabberwocky gibberish nonsense noise tone tones math music symbol symbols falsefont "
    "consonant consonants hash hashes shapes pattern patterns lines checkerboard"
)
_BESIDE_THE_TASK = _set(
    "cue instruction instructions ready prepare stop response button feedback error errors"
)
# Trial types that only say that the task is on.
_ACTIVE = _set("task on active activation stim stimulus block trial generate generation")
# With _WORDS, these make a language task.
_ACTIONS = _set("generation generate gen repetition repeat production read listening listen")
# Words that may be run together with the others, as in "covertverbgeneration".
_FILLERS = _set(
    "covert overt silent passive auditory visual picture object verbal letter category "
    "completion decision judgment judgement association localizer localiser loc"
)
_KNOWN = _LANGUAGE | _WORDS | _CONTROL | _ACTIVE | _ACTIONS | _FILLERS
# The table's other sources.
_RESERVED = ("rest", "combined")


@dataclass(frozen=True)
class Contrast:
    """A language condition of one run, less the mean of its controls."""

    trial_type: str
    name: str  # unique across tasks: a trial type such as "on" gets its task's name in front
    controls: tuple[str, ...]  # none for the baseline

    def __str__(self) -> str:
        against = " and ".join(map(repr, self.controls)) or "the baseline"
        return f"{self.trial_type!r} as language, against {against}"


def names_language(name: str) -> bool:
    """Whether a trial type's or a task's name says language."""
    found = _words(name)
    return bool(found & _LANGUAGE or (found & _WORDS and found & _ACTIONS))


def is_language_task(task: str) -> bool:
    """A task that is called "words" and no more is one, and "wordmemory" is not."""
    found = _words(task)
    return names_language(task) or (bool(found & _WORDS) and found <= _WORDS | _FILLERS)


def read_contrasts(
    trial_types: list[str], task: str, chosen: dict[str, tuple[str, ...]]
) -> list[Contrast]:
    """A run's language contrasts. `chosen` is --language-conditions, and beats the names."""
    by_name = {name.lower(): name for name in trial_types}
    if named := [name for name in trial_types if name.lower() in chosen]:
        return [
            _contrast(name, task, [by_name[c] for c in chosen[name.lower()] if c in by_name])
            for name in named
        ]
    candidates = [name for name in trial_types if _may_be_task(name)]
    controls = [name for name in candidates if _words(name) & _CONTROL]
    if chosen.get(task.lower()):
        controls = [by_name[name] for name in chosen[task.lower()] if name in by_name]
    candidates = [name for name in candidates if name not in controls]

    language = [name for name in candidates if names_language(name)]
    in_language_task = is_language_task(task) or task.lower() in chosen
    if language or in_language_task or len(candidates) == 1:
        language = [name for name in candidates if name in language or _words(name) & _WORDS]
    if not language and in_language_task:
        # Of several unknown conditions one may be the control, which can favour the other side.
        alone = len(candidates) == 1 or task.lower() in chosen
        language = [name for name in candidates if alone or _only_active(name)]
    return [_contrast(name, task, controls) for name in language]


def _contrast(trial_type: str, task: str, controls: list[str]) -> Contrast:
    speaks_for_itself = trial_type == task or _words(trial_type) & (_LANGUAGE | _WORDS)
    name = trial_type
    if not speaks_for_itself or trial_type in _RESERVED:
        name = f"{task}_{trial_type}"
    return Contrast(trial_type, name, tuple(controls))


def _may_be_task(trial_type: str) -> bool:
    if is_baseline(trial_type) or _words(trial_type) & _BESIDE_THE_TASK:
        return False
    return not body_part(trial_type) and not _words(trial_type) & {"tapping", "tap"}


def _only_active(trial_type: str) -> bool:
    return bool(_words(trial_type)) and _words(trial_type) <= _ACTIVE


def _words(name: str) -> set[str]:
    """Split at capitals and punctuation, and split what is wholly made of known words."""
    return {piece for word in words(name) for piece in _split(word) or [word]}


def _split(word: str) -> list[str] | None:
    """The fewest known words that make up this one, if any do."""
    splits: dict[int, list[str]] = {0: []}  # of its first so many letters
    for end in range(1, len(word) + 1):
        ways = [[*head, word[i:end]] for i, head in splits.items() if word[i:end] in _KNOWN]
        if ways:
            splits[end] = min(ways, key=len)
    return splits.get(len(word))
