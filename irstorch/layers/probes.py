"""Pilot probes as a layer: the first one of a network that designs from pilots."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..channels import Link, Sounder, checked_feedback, checked_slots
from ..numerics import per_channel, to_real
from ..numerics.phasors import phasors
from ..physics import End, System, require_sizes, sizes_of
from ..pilots import checked_result
from ..stages import full_beams, irs_from_phases

# Radians for each unit of a trained parameter. Phases must move further than weights, at one learning rate.
PHASE_SCALE = 8.0


class AnalogBeams(nn.Module):
    """``[count, antennas, chains]`` analog beams with trained phases, feasible for an end.

    An end with a chain for each antenna has nothing to choose, and gets DFT beams.
    """

    def __init__(self, count: int, antennas: int, chains: int) -> None:
        super().__init__()
        self.shape, self.is_digital = (count, antennas, chains), antennas == chains
        self.phases = nn.Parameter(random_phases(0 if self.is_digital else count, antennas, chains))

    def forward(self, end: End) -> Tensor:
        if self.is_digital:
            return full_beams(end, self.phases).expand(self.shape)
        return end.from_phases(PHASE_SCALE * self.phases)


class Probes(nn.Module):
    """Measures pilots through trainable IRS patterns and analog beams (probes), one set for each slot.

    It is the first layer of a pilot-based network. The probes start at random and are non-adaptive: every
    channel gets the same ones. An end with one RF chain per antenna uses fixed DFT beams. A link with other
    sizes, slots or feedback is refused.

    Args:
        system: The system, which gives the sizes.
        slots: The number of pilot slots ``T`` that this layer measures.
        feedback: ``"coherent"`` for complex measurements, ``"incoherent"`` for complex measurements with an
            unknown phase in each slot, or ``"power"`` for received powers only.
        trained: Whether the probes are trainable. If false, they keep their random initial values.
        later_slots: Further slots of the link, which the network measures itself with :func:`receive`.
    """

    def __init__(
        self,
        system: System,
        slots: int,
        feedback: str = "coherent",
        trained: bool = True,
        later_slots: int = 0,
    ) -> None:
        super().__init__()
        self.sizes = sizes_of(system) | {"slots": checked_slots(slots) + later_slots}
        self.feedback = checked_feedback(feedback)
        self.irs_phases = nn.Parameter(random_phases(slots, system.irs_elements))
        self.tx = AnalogBeams(slots, system.tx_elements, system.tx_chains)
        self.rx = AnalogBeams(slots, system.rx_elements, system.rx_chains)
        self.trained = trained
        self.requires_grad_(trained)

    def patterns(self, system: System) -> Tensor:
        """Return the ``[T, M]`` patterns of the slots, as an ideal surface would have them.

        Args:
            system: The system, which gives the phase resolution.
        """
        return phasors(PHASE_SCALE * self.irs_phases, system.irs_bits)

    def settings(self, system: System) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the probes of all slots, under the system's hardware constraints.

        Args:
            system: The system, which gives the surface and the phase resolutions.

        Returns:
            The ``[T, M]`` IRS patterns, the TX's ``[T, Nt, Nt_RF]`` beams, and the ``[T, Nr, Nr_RF]`` beams
            that every user applies.
        """
        return (
            irs_from_phases(PHASE_SCALE * self.irs_phases, system),
            self.tx(system.tx_end),
            self.rx(system.rx_end),
        )

    def forward(self, link: Link) -> Tensor:
        """Measure all ``T`` slots.

        Args:
            link: The link to measure, as passed to ``PilotModel.acquire``.

        Returns:
            ``[B, U, T, K, Nr_RF, Nt_RF]`` noisy amplitude gains, as :func:`receive` gives for each slot.
        """
        found = {"slots": link.slots, "feedback": getattr(link, "feedback", "coherent")}
        require_sizes(self.sizes | {"feedback": self.feedback}, sizes_of(link.system) | found)
        settings = self.settings(link.system)
        each = [x[:, None].expand(-1, link.samples, *x.shape[1:]) for x in settings]
        with link.checked_at_once(*settings) if isinstance(link, Sounder) else nullcontext():
            results = [_measured(link, irs, tx, rx[:, None]) for irs, tx, rx in zip(*each, strict=True)]
        return _as_gains(link, torch.stack(results, 2))


def receive(
    link: Link, irs: Tensor, precoder: Tensor, combiner: Tensor, direction: str | None = None
) -> Tensor:
    """Measure one pilot slot with a given probe, normalised to the gain of the channel.

    The scale depends neither on the pilot power nor on whether the pilots are sent uplink or downlink.

    Args:
        link: The link to measure, as passed to ``PilotModel.acquire``.
        irs: ``[B, M]`` IRS coefficients.
        precoder: ``[B, Nt, C]`` analog beams ``F`` of the TX.
        combiner: ``[B, U, Nr, R]`` analog beams ``W`` of the users, or ``[B, 1, Nr, R]`` if they share them.
            A single-user link has ``U = 1``.
        direction: ``"downlink"`` or ``"uplink"``; by default the link's own.

    Returns:
        ``[B, U, K, R, C]`` noisy amplitude gains ``W^H H[k] F``, or their moduli under power feedback.
    """
    return _as_gains(link, _measured(link, irs, precoder, combiner, direction), direction)


def snr_amplitude(system: System, like: Tensor) -> Tensor:
    """Compute the factor ``sqrt(P / (K noise))``, which turns amplitude gains into square roots of SNRs.

    Args:
        system: The system, which gives the power, the noise and ``K``.
        like: The ``[B, ...]`` gains, which set the device, the precision and the number of axes.

    Returns:
        ``[B, 1, ...]`` real factors that broadcast over ``like``; ``[1, 1, ...]`` if the power is one number.
    """
    return _amplitude(system.power_dbm - system.noise_dbm, system.subcarriers, like)


def random_phases(*shape: int) -> Tensor:
    """Uniform phases, in the units of a trained parameter."""
    return torch.rand(shape) * (2 * math.pi / PHASE_SCALE)


def _measured(
    link: Any, irs: Tensor, precoder: Tensor, combiner: Tensor, direction: str | None = None
) -> Tensor:
    users = getattr(link, "users", None)
    combiner = combiner.expand(-1, users, -1, -1) if users else combiner[:, 0]
    shape = (*combiner.shape[:-2], link.system.subcarriers, combiner.shape[-1], precoder.shape[-1])
    powers = getattr(link, "feedback", "coherent") == "power"
    named = {} if direction is None else {"direction": direction}
    result = checked_result(link.measure(irs, precoder, combiner, **named), shape, powers, "a slot").to(irs)
    return result if users else result[:, None]


def _as_gains(link: Any, results: Tensor, direction: str | None = None) -> Tensor:
    """The beams that send share the power: the users' on the uplink, and the TX's on the downlink."""
    system, usual = link.system, "uplink" if hasattr(link, "users") else "downlink"
    if (direction or getattr(link, "direction", usual)) == "uplink":
        return results / _amplitude(link.uplink_snr_db, system.subcarriers * results.shape[-2], results)
    return results * (results.shape[-1] ** 0.5 / snr_amplitude(system, results))


def _amplitude(snr_db: float | Tensor, shares: int, like: Tensor) -> Tensor:
    amplitude = 10 ** (snr_db / 20) / shares**0.5
    if not isinstance(amplitude, Tensor):
        return like.new_full((1,) * like.ndim, amplitude, dtype=to_real(like.dtype))
    return per_channel(amplitude.to(like.device, to_real(like.dtype)), like)
