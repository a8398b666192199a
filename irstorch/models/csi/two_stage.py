"""A design made of three replaceable steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ...numerics import checks, select
from ...optim import Projection
from ...physics import (
    TOLERANCE,
    Bound,
    BoundChannel,
    Channels,
    Design,
    System,
    TotalChannel,
    check_shape,
    irs_excess,
    irs_shape,
)
from ...stages import (
    align_irs,
    design_for,
    elementwise_irs,
    equal_power_design,
    feasible_beams,
    geometric_mean_design,
    irs_from_phases,
    irs_off,
    least_squares_design,
    manifold_irs,
    mo_altmin_beams,
    omp_beams,
    pe_altmin_beams,
    phases_of,
    random_irs,
    reflect_aligned,
    relaxation_values,
    sdr_irs,
    select_beams,
    sic_beams,
    sohrabi_yu_beams,
    subspace_beams,
    water_filled_design,
    whitened_design,
)
from ..base import Model

STEPS: dict[str, dict[str, Callable[..., Any]]] = {
    "irs": {
        "aligned": align_irs,
        "random": random_irs,
        "off": irs_off,
        "manifold": manifold_irs,
        "elementwise": elementwise_irs,
        "sdr": sdr_irs,
    },
    "beams": {
        "paths": select_beams,
        "subspace": subspace_beams,
        "omp": omp_beams,
        "pe_altmin": pe_altmin_beams,
        "mo_altmin": mo_altmin_beams,
        "sohrabi_yu": sohrabi_yu_beams,
        "sic": sic_beams,
    },
    "baseband": {
        "whitened": whitened_design,
        "paper": water_filled_design,
        "equal_power": equal_power_design,
        "gmd": geometric_mean_design,
        "least_squares": least_squares_design,
    },
}


class TwoStage(Model):
    """Sets the IRS first, and then designs the analog beams and the baseband for the total channel.

        total = bound.reflect(irs(bound))
        design = baseband(total, *beams(total))

    Each step is a name, or any function or ``nn.Module`` with that signature. The names stand for functions
    of ``irstorch.stages``, whose own arguments ``functools.partial`` can set. Where your IRS or your beams
    are not feasible, they are projected onto the hardware. A module among the steps is trained through the
    other two.

    Config name: ``IRS+BEAMS`` or ``IRS+BEAMS+BASEBAND``, as in ``sdr+pe_altmin``. It needs CSI, which for
    ``paths`` and ``omp`` must have angles, and serves one user.

    Args:
        irs: ``"aligned"``, ``"random"``, ``"off"``, ``"manifold"``, ``"elementwise"`` or ``"sdr"``. Your own
            gets a :class:`BoundChannel`, and returns ``[B, M]`` complex coefficients.
        beams: ``"paths"``, ``"subspace"``, ``"omp"``, ``"pe_altmin"``, ``"mo_altmin"``, ``"sohrabi_yu"`` or
            ``"sic"``. Your own gets a :class:`TotalChannel`, and returns the ``[B, Nt, Nt_RF]`` analog
            precoder and the ``[B, Nr, Nr_RF]`` analog combiner.
        baseband: ``"whitened"``, which is optimal for the beams; ``"paper"``, ``"equal_power"``, ``"gmd"`` or
            ``"least_squares"``. Your own gets the total channel and both beamformers, and returns a
            :class:`Design`.
    """

    def __init__(
        self,
        irs: str | Callable[[BoundChannel], Tensor] = "aligned",
        beams: str | Callable[[TotalChannel], tuple[Tensor, Tensor]] = "paths",
        baseband: str | Callable[[TotalChannel, Tensor, Tensor], Design] = "whitened",
    ) -> None:
        super().__init__()
        self.irs, self.beams, self.baseband = (
            _step("irs", irs),
            _step("beams", beams),
            _step("baseband", baseband),
        )

    def design(self, bound: BoundChannel) -> Design:
        total = self._total(bound)
        if self.beams is select_beams and self.baseband is water_filled_design and bound.has_paths:
            return design_for(total)  # the same, with work shared between the two
        return self.baseband(total, *self._beams(total))

    def _total(self, bound: BoundChannel) -> TotalChannel:
        if self.irs is align_irs:
            return reflect_aligned(bound)
        irs, system = self.irs(bound), bound.system
        if _function_of(self.irs) not in STEPS["irs"].values():
            _check_result("irs", irs, (bound.samples, system.irs_elements))
            irs = select(irs_excess(irs, system) <= TOLERANCE, irs, irs_from_phases(phases_of(irs), system))
        return bound.reflect(irs)

    def _beams(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        beams = self.beams(total)
        if _function_of(self.beams) in STEPS["beams"].values():
            return beams
        if not isinstance(beams, tuple | list) or len(beams) != 2:
            raise ValueError("the step beams must return a pair: the analog precoder and the analog combiner")
        for own, end in zip(beams, total.bound.system.ends, strict=True):
            _check_result("beams", own, (total.bound.samples, end.antennas, end.chains))
        return feasible_beams(total, *(own.to(total.irs.dtype) for own in beams))

    def _projection(self, design: Callable[[Bound], Any], bound: Bound) -> Any:
        if self.irs is irs_off:
            ideal = design(bound.ideal())
            return ideal._replace(irs=ideal.irs.new_zeros(bound.samples, *irs_shape(bound.system)))
        if _function_of(self.irs) is random_irs:
            return Projection(sees_coupling=True, steps=0)(design, bound)
        return Projection()(design, bound)

    def _table_values(self, channel: Channels, system: System) -> float:
        """Two of the steps work on copies of the links as matrices."""
        links = 8 * system.subcarriers * system.irs_elements * (system.tx_elements + system.rx_elements)
        irs = _function_of(self.irs)
        return links + relaxation_values(system) if irs is sdr_irs else links if irs is elementwise_irs else 0


def _step(kind: str, given: Any) -> Any:
    if callable(given) and not isinstance(given, type):
        return given
    return STEPS[kind][checks.choice(f"{kind}, if not a function or a module,", given, list(STEPS[kind]))]


def _function_of(step: Any) -> Any:
    return step.func if isinstance(step, partial) else step


def _check_result(kind: str, result: Any, shape: tuple[int, ...]) -> None:
    check_shape(f"the result of the step {kind}", result, shape)
    if not result.is_complex():
        raise ValueError(
            f"the step {kind} must return complex values; irstorch.stages converts phases to those"
        )
