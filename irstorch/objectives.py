"""Objectives to maximise, for ``objective=``, and constraints on a design, for ``constraints=``.

An objective is any PyTorch function ``objective(design, channel, system)`` that returns ``[B]`` values, where
larger is better. It receives the batch that the model was called with, as a ``Channel``, ``DenseChannel`` or
``MultiUserChannel``. An optional attribute ``unit`` labels tables and figures.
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
