"""The options that the library takes as keywords. Any other flag belongs to the command alone."""

from __future__ import annotations

from .apertures import Apertures
from .declaration import options_of
from .outputs import Outputs, SurveyOptions
from .photometry import ImageOptions, Rows, Targets
from .planning import PlanOptions, TargetPosition
from .psf import MatchOptions, PsfOptions, SharpBeam
from .reading import ReadOptions
from .resources import Resources
from .settings import Settings
from .simulation import NoiseModel, SimulatedThrows

_GROUPS = (
    Outputs,
    PsfOptions,
    MatchOptions,
    SharpBeam,
    SurveyOptions,
    Targets,
    Apertures,
    ImageOptions,
    Rows,
    TargetPosition,
    PlanOptions,
    SimulatedThrows,
    NoiseModel,
    ReadOptions,
    Settings,
    Resources,
)
KEYWORDS = {name: option for group in _GROUPS for name, option in options_of(group).items()}
"""Each option by its keyword. Where several commands have one name, it is that of `reconstruct`."""
