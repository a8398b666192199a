"""What the models that are made for groups share."""

from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design
from .base import Model


class GroupModel(Model):
    """A model that defines ``design_group``, and serves a single user as a group of one."""

    _values_per_phase = 12

    def design(self, bound: BoundChannel) -> Design:
        group = BoundGroup(bound, bound.amplitude.new_ones(bound.samples, 1), bound.system)
        irs, precoder, send, combiner, receive = self.design_group(group)
        return Design(irs, precoder, send, combiner[:, 0], receive[:, 0])
