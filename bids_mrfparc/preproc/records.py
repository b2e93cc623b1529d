"""What every product stores beside its images: transforms, checks and warnings."""

from functools import cache
from importlib.metadata import version
from typing import Any

from bids_mrfparc import __version__
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.files import atomic
from bids_mrfparc.derivatives.preproc import Product
from bids_mrfparc.notes import Note, warnings_in

from . import deepbet
from .checks import Check, stored
from .normalise import Warp
from .plan import Reference


def anatomy_name(reference: Reference | None) -> str:
    return reference.product.name if reference and reference.product else ""


def write_warp(bundle: Bundle, product: Product, warp: Warp, source: str, space: str) -> None:
    for ends, content in (
        (f"from-{source}_to-{space}", warp.forward),
        (f"from-{space}_to-{source}", warp.inverse),
    ):
        path = product.path(f"{ends}_mode-image_xfm.h5")
        with atomic(bundle.root / path) as stream:
            stream.write(content)
        bundle.sidecar(path)


def write_checks(bundle: Bundle, product: Product, checks: list[Check]) -> dict[str, Any]:
    entries, arrays = stored(checks)
    bundle.arrays(product.record.with_suffix(".npz"), arrays)
    return {"Checks": entries, "Versions": _versions()}


def warnings_entry(notes: list[Note]) -> dict[str, Any]:
    return {"Warnings": warnings_in(notes)}


@cache
def _versions() -> dict[str, str]:
    return {"bids-mrfparc": __version__, "antspyx": version("antspyx"), "deepbet": deepbet.VERSION}
