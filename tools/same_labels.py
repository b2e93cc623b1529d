"""Exit with an error unless two output folders have the same label maps.

python tools/same_labels.py EXPECTED FOUND
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

expected, found = (
    {path.name: path for path in Path(folder).glob("sub-*/**/*_dseg.nii.gz")}
    for folder in sys.argv[1:]
)
if not expected or expected.keys() != found.keys():
    sys.exit(f"The folders hold different maps: {sorted(expected.keys() ^ found.keys())}")
for name in expected:
    if differing := np.count_nonzero(
        nib.load(expected[name]).get_fdata() != nib.load(found[name]).get_fdata()
    ):
        sys.exit(f"{name} differs in {differing} voxels")
print(f"{len(expected)} label maps are equal")
