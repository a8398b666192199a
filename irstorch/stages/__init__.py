"""The steps of a design as functions, so that a network can replace any one of them.

The paper's design (``Expert``) is:

    bound = irstorch.bind(channel, system)
    total = bound.reflect(align_irs(bound))
    design = water_filled_design(total, *select_beams(total))

"The paper" is Hong, Park, Kim and Choi, IEEE TWC 2022.
"""

from ..numerics.linalg import water_fill
from ..numerics.phasors import quantize
from .analog.alternating import mo_altmin_beams, pe_altmin_beams
from .analog.factorization import fit_beams, fit_phases
from .analog.matching_pursuit import omp_beams
from .analog.projection import feasible_beams
from .analog.selection import design_for, difference_beams, select_beams, subspace_beams, subspace_phases
from .analog.successive import sic_beams, sohrabi_yu_beams
from .baseband.balancing import Balance
from .baseband.geometric_mean import geometric_mean_design
from .baseband.modes import Modes, exact_rate
from .baseband.precoding import (
    DualUplink,
    Precoding,
    WeightedMMSE,
    at_unit_power,
    group_design,
    weighted_water_fill,
)
from .baseband.water_filling import (
    equal_power_design,
    least_squares_design,
    to_budget,
    water_fill_modes,
    water_filled_design,
    water_filled_state,
    whitened_design,
)
from .baseband.whitening import Whitened
from .digital import design_from_digital, dft_offset, full_beams
from .features import path_features
from .gradient.iterate import Iterate, Phases, Setting, analog_beams, is_quantized, phase_bits
from .gradient.multi_user_point import MultiUserPhases, MultiUserPoint, Strategy, by_user, side_by_side
from .gradient.phase_steps import Slope, Slopes
from .gradient.point import Point, design_from_phases, phase_slopes
from .irs.alignment import align_irs, reflect_aligned, takes_any_phase
from .irs.elementwise import elementwise_irs
from .irs.fixed import irs_off, random_irs
from .irs.relaxation import rate_bound, relaxation_values, sdr_irs
from .manifold import manifold_irs
from .phases import beams_from_phases, dft_phases, end_for, irs_from_phases, phases_of
from .widening import IRS_FACTORS, MODE_FACTORS, EndModes, Uncertainty, uncertainty_of, widened_design

__all__ = [
    "EndModes",
    "Phases",
    "Point",
    "Uncertainty",
    "align_irs",
    "beams_from_phases",
    "design_from_digital",
    "design_from_phases",
    "elementwise_irs",
    "equal_power_design",
    "geometric_mean_design",
    "irs_from_phases",
    "irs_off",
    "least_squares_design",
    "manifold_irs",
    "mo_altmin_beams",
    "omp_beams",
    "path_features",
    "pe_altmin_beams",
    "phases_of",
    "quantize",
    "random_irs",
    "reflect_aligned",
    "sdr_irs",
    "select_beams",
    "sic_beams",
    "sohrabi_yu_beams",
    "subspace_beams",
    "uncertainty_of",
    "water_fill",
    "water_filled_design",
    "whitened_design",
    "widened_design",
]
