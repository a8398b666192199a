"""What a design is to maximise, for ``objective=``.

Any ``objective(design, channel, system)`` that returns ``[B]`` values is one, if more is better and it is
written in PyTorch.
"""

from .physics.objectives.base import RateObjective, radiated_watts
from .physics.objectives.proportional_fair import ProportionalFair
from .physics.objectives.sum_rate import SumRate

__all__ = ["ProportionalFair", "RateObjective", "SumRate", "radiated_watts"]
