"""What the name of an image says: whether it is a lesion mask, its space, and its contrast."""

import re

from bids_mrfparc.formats.names import File

NATIVE_SPACES = ("T1w", "orig", "anat", "individual", "native", "scanner")
T1W, ENHANCED = "T1w", "contrast-enhanced T1w"

LESION_WORD = re.compile(
    r"(?i:lesion|tumou?r|stroke|infarct|glioma|meningioma|metastas|resect|cavity|lacuna"
    r"|ha?ematoma|ha?emorrhage)|label-L(?![A-Za-z0-9])"
)
MASK_WORD = re.compile(
    r"(?i:mask(?!ed)|msk|seg|label|(?<![a-z])(roi|voi|prediction|drawing))|ROI|VOI"
)
# These outline something else, unless a lesion is named after them.
_ANATOMY_WORD = re.compile(
    r"(?i:brain(?!stem)|skull|scalp|ribbon|aseg|aparc|ventricle|deface|tissue"
    r"|(?<![a-z])(head|gm|wm|csf|bet|icv)(?![a-z]))"
)
# These are made from a lesion mask, and are not one.
_DERIVED_WORD = re.compile(
    r"(?i)(?<![a-z])((no|non|peri|contra|without)[-_]?(lesion|tumo)|inv(?![a-z]|-\d))"
    r"|lesion[-_]?free|invert|inverse|healthy|mirror|flip|disconnect"
)
_TEMPLATE = re.compile(r"(MNI152(?:NLin\w+?[sS]ym|Lin))|(?<![A-Za-z])(?i:mni)|MNI")
# In the order in which they register best to a T1w.
CONTRASTS = {
    T1W: re.compile(r"(?i:(?<![a-z])t1|mp2?rage|spgr)|T1"),
    ENHANCED: re.compile(
        r"(?i:(?<![a-z])ce-(?!no|pre)[a-z])"
        r"|(?i:(?<![a-z])(gad|gado|gadolinium|gd|ce|contrast))(?![a-z-])"
        r"|((?i:(?<![a-z])t1)|T1)(?i:w?[-_+]?(c|ce|gd|gad|post))(?![a-z])"
    ),
    "T2w": re.compile(r"(?i:(?<![a-z])t2)|T2"),
    "FLAIR": re.compile(r"(?i)flair|(?<![a-z])t2f(?![a-z])"),
    "PDw": re.compile(r"(?i)(?<![a-z])pdw"),
    "SWI": re.compile(r"(?i)(?<![a-z])swi(?![a-z])"),
    "diffusion image": re.compile(
        r"(?i:dwi|(?<![a-z])(adc|dti|b0|b1000)(?![a-z0-9]))|TRACE|(rec|acq|desc)-trace"
    ),
    "CT": re.compile(r"(?i)(?<![a-z])ct(?![a-z0-9])"),
}


def words(file: File) -> str:
    """The name without the labels of the participant and the session, which users choose freely."""
    name = re.sub(r"(sub|ses|task)-[A-Za-z0-9+]*", "", file.path.name)
    if label := file.get("sub"):
        name = re.sub(rf"(?i)(?<![a-z0-9]){re.escape(label)}(?![a-z0-9])", "", name)
    return name


def names_lesion(file: File) -> bool:
    """Whether a lesion is the last thing that the name speaks of."""
    text = re.sub(r"(acq|rec)-[A-Za-z0-9+]*", "", words(file))
    lesions = list(LESION_WORD.finditer(text))
    if not lesions or _DERIVED_WORD.search(text):
        return False
    return not _ANATOMY_WORD.search(text, lesions[-1].end())


def names_other_mask(file: File) -> bool:
    """Whether the name is that of a brain mask, a tissue map, or a lesion's inverse or mirror."""
    text = words(file)
    return not names_lesion(file) and bool(_ANATOMY_WORD.search(text) or _DERIVED_WORD.search(text))


def named_space(file: File) -> str | None:
    """The space in the name, "MNI" for any template of that family. None for a T1w's own."""
    if space := file.get("space"):
        return None if space in NATIVE_SPACES else space
    if match := _TEMPLATE.search(words(file)):
        return match[1] or "MNI"
    return None


def is_mni(space: str | None) -> bool:
    return space is not None and space.lower().startswith("mni")


def named_contrasts(file: File) -> list[str]:
    """Those of CONTRASTS that the name speaks of. A T2 FLAIR is a FLAIR."""
    found = [contrast for contrast, word in CONTRASTS.items() if word.search(words(file))]
    for specific, general in ((ENHANCED, T1W), ("FLAIR", "T2w")):
        if specific in found and general in found:
            found.remove(general)
    return found


def contrast_of(scan: File) -> str | None:
    """One of CONTRASTS, if the scan's name gives it."""
    found = named_contrasts(scan)
    if scan.suffix in found:
        return scan.suffix
    return found[0] if found else None
