"""The options that the library takes as keywords. Any other flag belongs to the command alone."""

from __future__ import annotations

from .apertures import Apertures
from .declaration import options_of
from .outputs import Outputs
from .photometry import ImageOptions, Rows, Targets
from .planning import PlanOptions, TargetPosition
from .psf import PsfOptions
from .reading import ReadOptions
from .resolution import MatchOptions, SharpBeam
from .resources import Resources
from .settings import Settings
from .simulation import NoiseModel, SimulatedThrows
from .surveys import SurveyOptions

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
