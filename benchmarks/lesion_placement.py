"""How far a mask drawn on each kind of scan ends from where ANTs' own transforms put it.

MRFPARC_TEST_DATA=... python benchmarks/lesion_placement.py [FOLDER]
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.glioma import CASES, Glioma, by_us, errors_mm
from tests.study import dice


def main(folder):
    patient = Glioma(Path(os.environ["MRFPARC_TEST_DATA"]), folder)
    print("| Drawn on | Centre, mm | Outline, mm | Dice | Centre if not registered, mm |")
    for case in CASES:
        study, flags, mask, transforms = patient.study(case, folder / case)
        found, expected = by_us(study, flags), patient.by_ants(mask, transforms)
        centre, outline = errors_mm(found, expected)
        unmoved = patient.by_ants(mask, transforms[:1])
        without = f"{errors_mm(unmoved, expected)[0]:.1f}" if unmoved.any() else "outside"
        print(
            f"| {case} | {centre:.1f} | {outline:.1f} | {dice(found, expected):.2f} | {without} |"
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
