"""The one error that bad input raises."""


class InputError(ValueError):
    """The input cannot be used. The message gives the cause, the file and the fix."""


def refusal(cause: str, fix: str, **details: object) -> InputError:
    """An error laid out as the cause, one line for each detail, and the fix."""
    lines = [cause]
    width = max(map(len, details), default=0) + 2
    for key, value in details.items():
        for i, item in enumerate(value if isinstance(value, list) else [value]):
            lines.append(f"  {'' if i else key.replace('_', ' ') + ':':<{width}} {item}")
    return InputError("\n".join([*lines, fix]))
