"""Hybrid factorisation by alternating minimisation (Yu, Shen, Zhang and Letaief, IEEE JSTSP 2016).

Both methods approximate the ``Ns`` leading singular vectors at each end, in OFDM on all subcarriers together.
They start from the phases of the leading singular vectors and take a fixed number of steps, whereas the paper
starts at random and stops when the distance settles.
"""

from torch import Tensor

from ...numerics import checks, linalg
from ...physics import TotalChannel
from ..baseband.water_filling import digital_beamformers
from ..manifold import factor_phases
from .projection import for_any_architecture
from .selection import subspace_phases


@for_any_architecture
def pe_altmin_beams(total: TotalChannel, steps: int = 10) -> tuple[Tensor, Tensor]:
    """Compute analog beams by alternating minimisation with phase extraction (PE-AltMin).

    For the singular vectors ``V`` of one end, it repeats

        F_DD = the nearest matrix with orthonormal columns to F_RF^H V,    F_RF = exp(1j angle(V F_DD^H))

    The beams carry no gradient.

    Reference: Yu, Shen, Zhang and Letaief, IEEE JSTSP 2016.

    Args:
        total: The result of ``bound.reflect(irs)``.
        steps: The number of alternations.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner.
    """
    total, system, beams = total.detached(), total.bound.system, []
    for vectors, phases, end in zip(
        total.modes(system.streams)[::2], subspace_phases(total), system.ends, strict=True
    ):
        target, analog = vectors.transpose(1, 2).flatten(2), linalg.cis(phases)
        for _ in range(checks.integer("steps", steps)):
            overlaps = (target.mH @ analog).unflatten(1, (system.subcarriers, -1))
            # The small term keeps a chain where it is if the target has too low a rank to use it.
            analog = (target @ linalg.polar(overlaps).flatten(1, 2) + 1e-5 * analog).sgn()
        beams.append(end.project(analog))
    return beams[0], beams[1]


@for_any_architecture
def mo_altmin_beams(
    total: TotalChannel, steps: int = 100, water_filled: bool = False
) -> tuple[Tensor, Tensor]:
    """Compute analog beams by alternating minimisation with manifold optimisation (MO-AltMin).

        minimise norm(V - F_RF F_BB) over F_RF with entries of one modulus,    F_BB = pinv(F_RF) V

    The baseband is updated after every Riemannian conjugate-gradient step, whereas the paper first lets those
    converge. The beams carry no gradient.

    Reference: Yu, Shen, Zhang and Letaief, IEEE JSTSP 2016.

    Args:
        total: The result of ``bound.reflect(irs)``.
        steps: The number of conjugate-gradient steps at each end.
        water_filled: Weight the columns of ``V`` at the TX by their water-filled amplitudes. In the paper
            they count equally.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner.
    """
    total, system = total.detached(), total.bound.system
    targets = digital_beamformers(total) if water_filled else total.modes(system.streams)[::2]
    precoder, combiner = (
        end.from_phases(factor_phases(target, start, checks.integer("steps", steps)))
        for target, start, end in zip(targets, subspace_phases(total), system.ends, strict=True)
    )
    return precoder, combiner
