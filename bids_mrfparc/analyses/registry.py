"""The analyses, in the order of their sections in the reports."""

from bids_mrfparc.analysis import Analysis

from .combo import Combo
from .cvr import Cvr
from .lag import Lag
from .language import Language
from .networks import Networks

ANALYSES: tuple[Analysis, ...] = (Networks(), Combo(), Language(), Cvr(), Lag())
