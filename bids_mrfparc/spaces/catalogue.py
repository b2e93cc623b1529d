"""What bids-mrfparc-fetch can get, and where it is kept."""

from pathlib import Path
from typing import Any

from .templates import templateflow_home

SCHAEFER = {f"Schaefer{size}": size for size in range(100, 1001, 100)}
AUTHORS_YEO = "Yeo17FreeSurfer"
_MNI6, _MNI2009 = "MNI152NLin6Asym", "MNI152NLin2009cAsym"

# TemplateFlow queries, in the groups that a user can ask for.
QUERIES: dict[str, list[dict[str, Any]]] = {
    "templates": [
        {"template": _MNI6, "suffix": "xfm", "extension": ".h5", "from": _MNI2009},
        {"template": _MNI2009, "suffix": "xfm", "extension": ".h5", "from": _MNI6},
        {"template": _MNI2009, "suffix": "probseg", "resolution": 1, "label": ["WM", "CSF", "GM"]},
        {"template": [_MNI6, _MNI2009], "suffix": "T1w", "resolution": 1, "desc": None},
        {"template": [_MNI6, _MNI2009], "suffix": "mask", "resolution": 1, "desc": "brain"},
    ],
    "surfaces": [
        {
            "template": "fsaverage",
            "suffix": ["white", "pial"],
            "density": ["41k", "164k"],
            "extension": ".surf.gii",
        },
        {"template": "fsaverage", "suffix": "dseg", "atlas": "Yeo2011", "extension": ".label.gii"},
    ],
}


def nilearn_home() -> Path:
    """Hidden in TemplateFlow's folder, so that there is only one to copy or mount."""
    return templateflow_home() / ".nilearn"


def atlas_files(name: str) -> tuple[Path, Path | None]:
    """Where nilearn puts an atlas's labels, and the names to use."""
    if name == AUTHORS_YEO:
        folder = nilearn_home() / "yeo_2011" / "Yeo_JNeurophysiol11_MNI152"
        return folder / "Yeo2011_17Networks_MNI152_FreeSurferConformed1mm.nii.gz", None
    stem = (
        nilearn_home() / "schaefer_2018" / f"Schaefer2018_{SCHAEFER[name]}Parcels_17Networks_order"
    )
    return Path(f"{stem}_FSLMNI152_1mm.nii.gz"), Path(f"{stem}.txt")
