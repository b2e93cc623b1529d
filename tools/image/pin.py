"""Write requirements-image.txt: the installed versions of what the package needs, with `raw`.

pip install '.[raw]' && python tools/image/pin.py
"""

import tomllib
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]

project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
waiting = list(map(Requirement, project["dependencies"] + project["optional-dependencies"]["raw"]))
pins, seen = {}, set()
while waiting:
    wanted = waiting.pop()
    installed = distribution(wanted.name)
    pins[name := canonicalize_name(wanted.name)] = installed.version
    for extra in {"", *wanted.extras}:
        if (name, extra) not in seen:
            seen.add((name, extra))
            needs = map(Requirement, installed.requires or [])
            waiting += [
                need for need in needs if not need.marker or need.marker.evaluate({"extra": extra})
            ]
lines = [
    "# Made by tools/image/pin.py, for Python 3.11.",
    *(f"{name}=={pins[name]}" for name in sorted(pins)),
]
(ROOT / "requirements-image.txt").write_text("\n".join(lines) + "\n")
