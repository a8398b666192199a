"""How much memory the models that design from pilots take for each user, in complex values.

The factors count the tensors of each size that are alive at the peak. ``tests/devices/test_memory.py`` holds
them against measurements.
"""

import math

from ...physics import System
from ..directions import grid_sides
from ..tuning import SensingTuning
from .routes import grid_densities, has_dense_grid

_PER_PAIR = 7  # of a departure and an arrival
_PER_SLOT_AND_DIRECTION = 4
_PER_SLOT = 2000  # on the fine grids around the peaks
_PER_STATIC_HYPOTHESIS = 8


def posterior_values(
    system: System, tuning: SensingTuning, slots: int, by_moduli: bool, grouped: bool
) -> float:
    """For the posteriors of both routes, and the patterns of all probes."""
    values = float(slots * _PER_SLOT)
    for via_irs, leaving in ((True, system.irs), (False, system.tx)):
        across, arriving = grid_densities(system, tuning, via_irs, by_moduli or grouped)
        if grouped and via_irs and has_dense_grid(system, tuning):
            across = tuning.dense_density
        departures, arrivals = (
            math.prod(grid_sides(leaving, across)),
            math.prod(grid_sides(system.rx, arriving)),
        )
        values += departures * (_PER_PAIR * (arrivals + 2) + _PER_SLOT_AND_DIRECTION * slots)
    return values


def static_path_values(system: System, tuning: SensingTuning) -> float:
    """For the search for a static path between single antennas."""
    levels = len(tuning.strengths) * len(tuning.diffuse_share)
    return _PER_STATIC_HYPOTHESIS * levels * math.prod(grid_sides(system.irs, tuning.static_density))


def cascade_values(system: System) -> float:
    """For an estimate of the whole cascaded channel, which is made in double precision."""
    return 9 * system.subcarriers * system.rx_elements * system.tx_elements * (1 + system.irs_elements)
