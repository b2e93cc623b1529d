"""Finds a session's lesion mask, the image that it was drawn on, and its way to a template."""

from .drawn import Drawn, find_drawn
from .route import REGISTRATION, Lesion, checksum, find_lesion, find_route

__all__ = ["REGISTRATION", "Drawn", "Lesion", "checksum", "find_drawn", "find_lesion", "find_route"]
