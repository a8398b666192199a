"""The steps of a design as functions, so that a network can replace any one of them.

The paper's design (``Expert``) is:

    bound = irstorch.bind(channel, system)
    total = bound.reflect(align_irs(bound))
    design = water_filled_design(total, *select_beams(total))

"The paper" is Hong, Park, Kim and Choi, IEEE TWC 2022.
"""

from ..numerics.linalg import water_fill
from .alignment import align_irs, reflect_aligned, takes_any_phase
from .analog.factorization import fit_beams, fit_phases
from .analog.matching_pursuit import pursue_beams
from .analog.selection import (
    difference_beams,
    select_beams,
    select_projected_beams,
    subspace_beams,
    subspace_phases,
)
from .baseband.balancing import Balance
from .baseband.geometric_mean import geometric_mean_design
from .baseband.precoding import (
    DualUplink,
    Precoding,
    WeightedMMSE,
    at_unit_power,
    group_design,
    weighted_water_fill,
)
from .baseband.water_filling import (
    complete,
    design_for,
    to_budget,
    water_fill_modes,
    water_filled_design,
    water_filled_state,
    whitened_design,
)
from .baseband.whitening import Whitened
from .digital import design_from_digital, dft_offset, full_beams
from .features import path_features
from .gradient.iterate import Iterate, Phases, Setting, is_quantized, phase_bits
from .gradient.multi_user_point import MultiUserPhases, MultiUserPoint, Strategy, by_user, side_by_side
from .gradient.phase_steps import Slope, Slopes
from .gradient.point import Modes, Point, design_from_phases, exact_rate, phase_slopes
from .phases import beams_from_phases, dft_phases, irs_from_phases, nearest_beams, phases_of, quantize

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
