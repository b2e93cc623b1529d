"""The flags of the language analysis."""

from argparse import Namespace
from dataclasses import dataclass, field

from bids_mrfparc.errors import InputError
from bids_mrfparc.flags import AddFlag


@dataclass(frozen=True)
class LanguageOptions:
    # Each language condition or task, with its controls, all in lower case.
    conditions: dict[str, tuple[str, ...]] = field(default_factory=dict)


def add_options(add: AddFlag) -> None:
    add(
        "--language-conditions",
        nargs="+",
        default=[],
        metavar="CONDITION[=CONTROL,...]",
        help="the trial types or tasks that are language, each with the trial types that it is "
        "compared with (default: recognised by their names)",
    )


def read_options(args: Namespace) -> LanguageOptions:
    conditions = {}
    for text in args.language_conditions:
        name, equals, listed = text.lower().partition("=")
        controls = tuple(control.strip() for control in listed.split(",")) if equals else ()
        if not name.strip() or not all(controls) or name.strip() in controls:
            raise InputError(
                f"--language-conditions {text!r} is not a condition, or one with other conditions "
                "as its controls. Write it as in verbs, or story=math."
            )
        conditions[name.strip()] = controls
    return LanguageOptions(conditions)
