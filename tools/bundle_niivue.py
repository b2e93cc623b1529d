"""Copies NiiVue's own build from npm into the package, with the licences of what it contains.

    python tools/bundle_niivue.py

It needs npm. NiiVue's package holds no licence file, so LICENSE is kept by hand.
"""

import gzip
import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

VERSION = "0.69.0"
TARGET = Path(__file__).parents[1] / "bids_mrfparc" / "reports" / "niivue"

with TemporaryDirectory() as folder:
    install = ["npm", "install", "--ignore-scripts", "--omit=optional", f"@niivue/niivue@{VERSION}"]
    subprocess.run([*install, "--prefix", folder], check=True)
    script = Path(folder, "node_modules/@niivue/niivue/dist/niivue.umd.js").read_bytes()
    # Either would end or garble the script element that the report holds it in.
    assert b"</script" not in script.lower() and b"<!--" not in script
    (TARGET / "niivue.umd.js.gz").write_bytes(gzip.compress(script, mtime=0))

    notices = [f"NiiVue {VERSION} (@niivue/niivue on npm) is built with these packages."]
    for path in sorted(json.loads(Path(folder, "package-lock.json").read_text())["packages"]):
        for file in Path(folder, path).glob("[Ll][Ii][Cc][Ee][Nn]*"):
            name = path.rpartition("node_modules/")[2]
            notices.append(f"== {name} ==\n\n{file.read_text().strip()}")
    (TARGET / "LICENSES-third-party").write_text("\n\n".join(notices) + "\n")
