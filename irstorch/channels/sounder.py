"""Pilots through the hybrid hardware: all that a model without channel knowledge gets to see."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from ..numerics import checks, draws, linalg
from ..numerics.precision import full_precision
from ..physics.binding import ChannelLike, GroupLike, bind
from ..physics.channel import AnyChannel, Channel, Paths
from ..physics.constraints import can_be_set, phase_shifters, surface_violations
from ..physics.design import check_shape
from ..physics.system import System

FEEDBACKS = ("coherent", "incoherent", "power")


class Link(Protocol):
    """What ``model.acquire`` is given. A testbed needs these members and no others.

    Attributes:
        samples: The batch size, B.
        device, dtype: Where, and at what real precision, tensors are wanted.
        slots: How often :meth:`measure` may be called.
        symbols: Pilot symbols in one slot.
        ti: The paths from TX to IRS, which do not move and so are known; or ``None``.
        feedback: Optional, and ``"coherent"`` by default: all slots share one phase reference.
            ``"incoherent"``: each slot's result is turned by an unknown phase. ``"power"``: :meth:`measure`
            returns the squared moduli, as a real tensor.
    """

    system: System
    samples: int
    device: torch.device
    dtype: torch.dtype
    slots: int
    symbols: int
    ti: Paths | None

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """One slot: ``W^H (sqrt(power / (noise K C)) H[k] F + N)``, with ``N`` of ``CN(0, 1 / symbols)``.

        Args:
            irs: ``[B, M]``.
            precoder: ``[B, Nt, C]`` beams, which send orthogonal pilots and share the power.
            combiner: ``[B, Nr, R]``.

        Returns:
            ``[B, K, R, C]``.
        """
        ...


class Sounder:
    """The simulated :class:`Link`. It is differentiable in the probes and in the channel.

    A channel's noise in a slot depends on that channel and on ``seed`` alone, so it is the same in any batch
    and under every model.

    Args:
        know_ti: Offer the TX-IRS paths. Matrices have none to offer.
        feedback: As in :class:`Link`.
        drift_deg: The standard deviation of a random walk of the phase from slot to slot, which the model is
            not told.

    Attributes:
        used: The slots measured so far.
    """

    def __init__(
        self,
        channel: ChannelLike,
        system: System,
        slots: int = 16,
        symbols: int = 64,
        *,
        seed: int = 0,
        know_ti: bool = True,
        feedback: str = "coherent",
        drift_deg: float = 0.0,
    ) -> None:
        if isinstance(channel, GroupLike):
            raise ValueError("pilots are simulated for single users, not for groups")
        self.slots, self.symbols = checks.integer("slots", slots), checks.integer("symbols", symbols)
        self._feedback, self._drift = checked_feedback(feedback), math.radians(checked_drift(drift_deg))
        with full_precision():
            self._bound = bound = bind(channel, system)
        self.system, self.samples, self.used = system, bound.samples, 0
        self.device, self.dtype = bound.amplitude.device, bound.amplitude.dtype
        known = checks.flag("know_ti", know_ti)
        self.ti = bound.channel.ti if isinstance(bound.channel, Channel) and known else None
        self._noise = draws.Streams.numbered(
            _identity(bound.channel), checks.integer("seed", seed, 0), "pilots"
        )
        self._phase, self._asked = torch.zeros_like(bound.amplitude), False

    @property
    def feedback(self) -> str:
        self._asked = True
        return self._feedback

    @property
    def misread(self) -> bool:
        """It was measured as if it were coherent: it is not, and no one has asked."""
        return self._feedback != "coherent" and self.used > 0 and not self._asked

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """See :meth:`Link.measure`. A refused call uses no slot."""
        self._check(irs, precoder, combiner)
        system, kind, beams = self.system, self.dtype.to_complex(), precoder.shape[2]
        noise = self._noise.complex_normal(self.used, beams, system.subcarriers, system.rx_elements)
        self.used += 1
        with full_precision():
            signal = self._bound.reflect(irs).effective(precoder.to(kind), combiner.to(kind))
            heard = combiner.to(kind).mH[:, None] @ noise.to(kind).movedim(1, 3)
        return self._reported(signal * beams**-0.5 + heard * self.symbols**-0.5)

    def _reported(self, result: Tensor) -> Tensor:
        if self._feedback == "power":
            return linalg.abs2(result)
        if self._feedback == "incoherent":
            self._phase = 2 * math.pi * self._noise.uniform(("phase", self.used), 1)[:, 0].to(self.dtype)
        elif self._drift and self.used > 1:
            self._phase = self._phase + self._drift * self._noise.normal(("phase", self.used), 1)[:, 0].to(
                self.dtype
            )
        else:
            return result
        return result * linalg.cis(self._phase).view(-1, *[1] * (result.ndim - 1))

    def _check(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> None:
        system = self.system
        if self.used >= self.slots:
            raise ValueError(f"all {self.slots} slots are used")
        check_shape("irs", irs, (self.samples, system.irs_elements))
        ends = (
            ("precoder", precoder, system.tx_elements, system.tx_chains),
            ("combiner", combiner, system.rx_elements, system.rx_chains),
        )
        for name, beams, elements, chains in ends:
            count = beams.shape[-1] if isinstance(beams, Tensor) and beams.ndim == 3 else 1
            check_shape(name, beams, (self.samples, elements, count))
            if not 1 <= count <= chains:
                raise ValueError(f"the {name} has {count} beams, and its end has {chains} RF chains")
        if checks.holds(can_be_set(irs, precoder, combiner, system), "the hardware cannot take this probe"):
            return
        found = list(surface_violations(irs, system))
        for name, beams, elements, _ in ends:
            found += phase_shifters(name, beams, elements, system.analog_bits)
        if found:
            raise ValueError(f"the hardware cannot take this probe. {'; '.join(map(str, found))}")


def checked_feedback(feedback: Any) -> str:
    if not isinstance(feedback, str) or feedback not in FEEDBACKS:
        raise ValueError(f"feedback must be one of {', '.join(FEEDBACKS)}; got {feedback!r}")
    return feedback


def checked_drift(drift_deg: Any) -> float:
    return checks.number("drift_deg", drift_deg, 0, 3600)


def _identity(channel: AnyChannel) -> Tensor:
    """``[B]`` int64 hashes of gains and angles, blind to the paths' order, padding and precision."""

    def hashed(values: Tensor, label: int) -> Tensor:
        return draws.mix((values.detach().float() + 0.0).view(torch.int32).long(), draws.key_of(label))

    parts = []
    link: Any
    for index, link in enumerate(channel):
        if isinstance(link, Paths):
            fields = torch.stack([link.gain.real, link.gain.imag, *link[1:5]], 2)
            parts.append((hashed(fields, index).sum(2) * (link.gain != 0)).sum(1))
        else:
            entries = torch.view_as_real(link.resolve_conj()).flatten(1)
            parts.append(hashed(entries[:, :: 1 + 2 * (entries.shape[1] // 512)], index).sum(1))
    return torch.stack(parts).sum(0)
