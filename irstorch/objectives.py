"""Objectives to maximise, for ``objective=``, and constraints on a design, for ``constraints=``.

An objective is any PyTorch function ``objective(design, channel, system)`` that returns ``[B]`` values, where
larger is better. It receives the batch that the model was called with, as a ``Channel``, ``DenseChannel`` or
``MultiUserChannel``. An optional attribute ``unit`` labels tables and figures. A metric with the attribute
``scale = "log"`` gets a logarithmic axis.
"""

from .physics import (
    AtLeast,
    AtMost,
    BeampatternGain,
    BitErrorRate,
    EnergyEfficiency,
    MaxMin,
    MinPower,
    ProportionalFair,
    RateObjective,
    SumRate,
    radiated_watts,
)

__all__ = [
    "AtLeast",
    "AtMost",
    "BeampatternGain",
    "BitErrorRate",
    "EnergyEfficiency",
    "MaxMin",
    "MinPower",
    "ProportionalFair",
    "RateObjective",
    "SumRate",
    "radiated_watts",
]
