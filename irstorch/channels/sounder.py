"""Pilots through the hybrid hardware: all that a model without channel knowledge gets to see."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..numerics import checks, draws, linalg
from ..numerics.dtypes import to_complex
from ..numerics.limits import MAX_SLOTS
from ..numerics.notices import warn
from ..numerics.precision import full_precision
from ..numerics.transforms import traced
from ..numerics.value_checks import require
from ..physics.binding import ChannelLike, GroupLike, bind
from ..physics.bound_group import BoundGroup
from ..physics.channel import AnyChannel, Channel, Paths, map_tensors
from ..physics.constraints import can_be_set, phase_shifters, surface_violations
from ..physics.design import check_shape
from ..physics.misfit import beyond_plane_waves
from ..physics.paths import planar
from ..physics.surfaces.base import require_plain
from ..physics.system import System

FEEDBACKS = ("coherent", "incoherent", "power")
# The noise of several slots is drawn in one pass; on a CPU, as long as that stays in the cache.
_SLOTS_AT_ONCE = 8
_NOISE_AT_ONCE = 1 << 15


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

    A link for groups also has ``users``, the ``[B, U]`` ``weights``, and ``uplink_snr_db``, which is one
    user's power over the TX's noise. Its pilots go up: see :meth:`measure`.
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

        In a group the users send orthogonal pilots through ``[B, U, Nr, R]`` combiners, which takes at least
        ``U R`` symbols. The result is ``[B, U, K, R, C]``: ``(sqrt(uplink snr / (K R)) W^H H[k] + N) F``.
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
        uplink_snr_db: For groups. By default the downlink's: ``power_dbm - noise_dbm``.

    Attributes:
        used: The slots measured so far.
        beyond_plane_waves: Spherical wavefronts or squint cost even the best plane wave more than 1 dB.
    """

    def __init__(
        self,
        channel: ChannelLike | GroupLike,
        system: System,
        slots: int = 16,
        symbols: int = 64,
        *,
        seed: int | Tensor = 0,
        know_ti: bool = True,
        feedback: str = "coherent",
        drift_deg: float = 0.0,
        uplink_snr_db: float | None = None,
    ) -> None:
        self.slots, self.symbols = checked_slots(slots), checks.integer("symbols", symbols)
        self._feedback, self._drift = checked_feedback(feedback), math.radians(checked_drift(drift_deg))
        require_plain(system, "pilots")
        with full_precision():
            self._bound = bound = bind(channel, system)
        self.system, self.samples, self.used = system, bound.samples, 0
        self.device, self.dtype = bound.amplitude.device, bound.amplitude.dtype
        everyone = BoundGroup.of(bound).everyone.channel
        known, identity = checks.flag("know_ti", know_ti), _identity(everyone)
        self.ti = planar(everyone.ti) if isinstance(everyone, Channel) and known else None
        self.beyond_plane_waves = isinstance(everyone, Channel) and beyond_plane_waves(everyone, system)
        if isinstance(bound, BoundGroup):
            self.users, self.weights = bound.users, bound.weights
            downlink = system.power_dbm - system.noise_dbm
            uplink = checked_uplink(uplink_snr_db)
            self.uplink_snr_db = downlink if uplink is None else uplink
            self.ti = self.ti and map_tensors(self.ti, lambda x: x[:: self.users])
            # Two users at one spot do not share their noise.
            identity = (bound.by_group(identity) + torch.arange(self.users, device=self.device)).flatten()
        elif uplink_snr_db is not None:
            raise ValueError("uplink_snr_db is for groups of users, whose pilots go up; give data.users=N")
        if isinstance(seed, Tensor):  # which a compiled graph takes as an input
            identity, seed = draws.mix(identity, seed), 0
        self._noise = draws.Streams.numbered(identity, checks.integer("seed", seed, 0), "pilots")
        self._phase, self._asked = torch.zeros_like(identity, dtype=self.dtype), False
        self._noise_ahead: list[Tensor] = []
        self._is_checked = False
        self._feasible: Tensor | None = None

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
        self._check_shapes(irs, precoder, combiner)
        if not self._is_checked:
            self._check_hardware(irs, precoder, combiner)
        precoder, combiner = (beams.to(to_complex(self.dtype)) for beams in (precoder, combiner))
        with full_precision():
            if isinstance(self._bound, BoundGroup):
                return self._bound.by_group(self._up(self._bound, irs, precoder, combiner.flatten(0, 1)))
            signal = self._bound.reflect(irs).effective(precoder, combiner) * precoder.shape[2] ** -0.5
            noise = self._next_noise(precoder.shape[2], self.system.rx_elements)
            return self._reported(signal + combiner.mH[:, None] @ noise.movedim(1, 3) * self.symbols**-0.5)

    @contextmanager
    def checked_at_once(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Iterator[None]:
        """Check ``[T, ...]`` probes against the hardware, in place of each slot that then sends one."""
        self._check_hardware(irs, precoder, combiner)
        self._is_checked = True
        try:
            yield
        finally:
            self._is_checked = False

    def _up(self, group: BoundGroup, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        system, beams, precoder = self.system, combiner.shape[2], group.to_each(precoder)
        level = 10 ** ((self.uplink_snr_db + system.noise_dbm - system.power_dbm) / 20) * beams**-0.5
        if isinstance(level, Tensor):
            level = group.to_each(level.to(group.amplitude).expand(self.samples))[:, None, None, None]
        signal = group.everyone.reflect_constant(group.to_each(irs)).effective(precoder, combiner) * level
        noise = self._next_noise(beams, system.tx_elements).transpose(1, 2)
        return self._reported(signal + noise @ precoder[:, None] * self.symbols**-0.5)

    def _next_noise(self, beams: int, antennas: int) -> Tensor:
        shape = beams, self.system.subcarriers, antennas
        if not self._noise_ahead or self._noise_ahead[0].shape[1:] != shape:
            count = min(self.slots - self.used, _SLOTS_AT_ONCE)
            if self.device.type == "cpu" and not traced():
                count = min(count, 1 + _NOISE_AT_ONCE // max(1, len(self._noise) * math.prod(shape)))
            noise = self._noise.complex_normals(range(self.used, self.used + count), *shape)
            self._noise_ahead = list(noise.to(to_complex(self.dtype)))
        self.used += 1
        return self._noise_ahead.pop(0)

    def _reported(self, result: Tensor) -> Tensor:
        if self._feasible is not None:
            result = result.where(self._feasible, math.nan)
        if self._feedback == "power":
            return linalg.abs2(result)
        if self._feedback == "incoherent":
            turns = self._noise.uniform(("phase", self.used), 1)[:, 0].to(self.dtype)
            self._phase = 2 * math.pi * turns
        elif self._drift and self.used > 1:
            step = self._noise.normal(("phase", self.used), 1)[:, 0].to(self.dtype)
            self._phase = self._phase + self._drift * step
        else:
            return result
        return result * linalg.cis(self._phase).view(-1, *[1] * (result.ndim - 1))

    def _check_shapes(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> None:
        system = self.system
        if self.used >= self.slots:
            raise ValueError(f"all {self.slots} slots are used")
        check_shape("irs", irs, (self.samples, system.irs_elements))
        receivers = (self.samples, self.users) if isinstance(self._bound, BoundGroup) else (self.samples,)
        ends = (
            ("precoder", precoder, (self.samples, system.tx_elements), system.tx_chains),
            ("combiner", combiner, (*receivers, system.rx_elements), system.rx_chains),
        )
        for name, beams, shape, chains in ends:
            count = beams.shape[-1] if isinstance(beams, Tensor) and beams.ndim == len(shape) + 1 else 1
            check_shape(name, beams, (*shape, count))
            if not 1 <= count <= chains:
                raise ValueError(f"the {name} has {count} beams, and its end has {chains} RF chains")
        if isinstance(self._bound, BoundGroup):
            require_symbols(self.symbols, self.users, combiner.shape[3])

    def _check_hardware(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> None:
        system = self.system

        def explain() -> str:
            found = list(surface_violations(irs, system))
            for name, beams in (("precoder", precoder), ("combiner", combiner)):
                found += phase_shifters(name, beams, beams.shape[-2], system.analog_bits)
            return f"the hardware cannot take this probe. {'; '.join(map(str, found))}"

        require(feasible := can_be_set(irs, precoder, combiner, system), explain)
        if traced():  # a graph cannot raise, so its results become NaN
            self._feasible = feasible


def warn_of_plane_hypotheses(link: Link) -> None:
    """For a model that searches among plane waves."""
    if getattr(link, "beyond_plane_waves", False):
        warn(
            "this model's hypotheses are plane waves on one frequency, and no longer fit: the near field or "
            "the squint costs the best of them more than 1 dB"
        )


def require_symbols(symbols: int, users: int, beams: int) -> None:
    if symbols < users * beams:
        raise ValueError(
            f"orthogonal pilots for {users} users with {beams} beam{'s' * (beams > 1)} each need "
            f"{users * beams} symbols in a slot, and there are {symbols}; raise pilots.symbols"
        )


def checked_slots(slots: Any) -> int:
    return checks.integer("slots", slots, 1, MAX_SLOTS)


def checked_uplink(uplink_snr_db: Any) -> float | None:
    return None if uplink_snr_db is None else checks.number("uplink_snr_db", uplink_snr_db, -100, 300)


def checked_feedback(feedback: Any) -> str:
    return checks.choice("feedback", feedback, FEEDBACKS)


def checked_drift(drift_deg: Any) -> float:
    return checks.number("drift_deg", drift_deg, 0, 3600)


def _identity(channel: AnyChannel) -> Tensor:
    """``[B]`` int64 hashes of gains and angles, blind to the paths' order, padding and precision."""

    def counters(values: Tensor, link: int) -> Tensor:
        return draws.counter_at((values.detach().float() + 0.0).view(torch.int32).long(), draws.key_of(link))

    if isinstance(channel, Channel):
        fields = (torch.stack([link.gain.real, link.gain.imag, *link[1:5]], 2) for link in channel)
        hashes = draws.scrambled(torch.cat([counters(x, link) for link, x in enumerate(fields)], 1))
        return (hashes.sum(2) * torch.cat([link.gain != 0 for link in channel], 1)).sum(1)
    entries = (torch.view_as_real(link.resolve_conj()).flatten(1) for link in channel[:3])
    some = [counters(x[:, :: 1 + 2 * (x.shape[1] // 512)], link) for link, x in enumerate(entries)]
    return draws.scrambled(torch.cat(some, 1)).sum(1)
