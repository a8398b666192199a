"""The steps of a design as functions, so that a network can replace any one of them.

The paper's design (``Expert``) is:

    bound = irstorch.bind(channel, system)
    total = bound.reflect(align_irs(bound))
    design = water_filled_design(total, *select_beams(total))

"The paper" is Hong, Park, Kim and Choi, IEEE TWC 2022.
"""

from ..numerics.linalg import water_fill
from .analog.selection import select_beams, subspace_beams
from .baseband.water_filling import water_filled_design, whitened_design
from .digital import design_from_digital
from .features import path_features
from .gradient.iterate import Phases
from .gradient.point import Point, design_from_phases
from .phases import beams_from_phases, irs_from_phases, phases_of, quantize
from .reflection.alignment import align_irs, reflect_aligned

__all__ = [
    "Phases",
    "Point",
    "align_irs",
    "beams_from_phases",
    "design_from_digital",
    "design_from_phases",
    "irs_from_phases",
    "path_features",
    "phases_of",
    "quantize",
    "reflect_aligned",
    "select_beams",
    "subspace_beams",
    "water_fill",
    "water_filled_design",
    "whitened_design",
]
