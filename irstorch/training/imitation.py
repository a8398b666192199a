"""The imitation loss between a design and a teacher's, with the same invariances as the rate."""

from torch import Tensor

from ..numerics import linalg
from ..numerics.linalg import abs2, power_or_zero
from ..physics.design import AnyDesign


def imitation_loss(design: AnyDesign, teacher: AnyDesign) -> Tensor:
    """The mean of one minus the similarities of the IRS, the precoder and the combiner: 0 if they agree.

    For the IRS that is ``|irs^H irs'| / (norm(irs) norm(irs'))``, which leaves out a common phase. For two
    beamformers it is the same measure for ``F F^H`` and ``F' F'^H``, which leaves out the order and phases
    of streams.
    """
    mine, theirs = design.irs.flatten(1), teacher.irs.detach().flatten(1)
    norms = power_or_zero(linalg.energy(mine) * linalg.energy(theirs), -0.5)
    surface = power_or_zero(abs2((mine.conj() * theirs).sum(1)), 0.5) * norms
    beams = (
        _similarity(a, b.detach()) for a, b in zip(_beamformers(design), _beamformers(teacher), strict=True)
    )
    return 1 - (surface.mean() + sum(similarity.mean() for similarity in beams)) / 3


def _beamformers(design: AnyDesign) -> tuple[Tensor, Tensor]:
    return (
        design.analog_precoder.unsqueeze(-3) @ design.baseband_precoder,
        design.analog_combiner.unsqueeze(-3) @ design.baseband_combiner,
    )


def _similarity(first: Tensor, second: Tensor) -> Tensor:
    a, b = (x * power_or_zero(linalg.energy(x.flatten(-2)), -0.5)[..., None, None] for x in (first, second))
    across, own, other = (linalg.energy((x.mH @ y).flatten(-2)) for x, y in ((a, b), (a, a), (b, b)))
    return across * power_or_zero(own * other, -0.5)
