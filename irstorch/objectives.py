"""What a design is to maximise, for ``objective=``, and what it must keep to, for ``constraints=``.

Any ``objective(design, channel, system)`` that returns ``[B]`` values is one, if more is better and it is
written in PyTorch.
"""

from .physics.objectives.base import RateObjective
from .physics.objectives.constraints import AtLeast, AtMost
from .physics.objectives.energy_efficiency import EnergyEfficiency
from .physics.objectives.max_min import MaxMin
from .physics.objectives.metrics import BeampatternGain
from .physics.objectives.min_power import MinPower
from .physics.objectives.proportional_fair import ProportionalFair
from .physics.objectives.sum_rate import SumRate
from .physics.power import radiated_watts

__all__ = [
    "AtLeast",
    "AtMost",
    "BeampatternGain",
    "EnergyEfficiency",
    "MaxMin",
    "MinPower",
    "ProportionalFair",
    "RateObjective",
    "SumRate",
    "radiated_watts",
]
