"""Pilot transmission through the hybrid hardware, which is the only input of a model without CSI."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..numerics import (
    MAX_SLOTS,
    abs2,
    checks,
    cis,
    draws,
    full_precision,
    per_channel,
    require,
    to_complex,
    traced,
    warn,
)
from ..physics import (
    BoundGroup,
    Channel,
    ChannelLike,
    GroupLike,
    Paths,
    System,
    beyond_plane_waves,
    bind,
    can_be_set,
    check_shape,
    map_tensors,
    phase_shifters,
    planar,
    require_plain,
    surface_violations,
)
from .sample_context import for_users

FEEDBACKS = ("coherent", "incoherent", "power")
# The noise of several slots is drawn in one pass; on a CPU, as long as that stays in the cache.
_SLOTS_AT_ONCE = 8
_NOISE_AT_ONCE = 1 << 15


class Link(Protocol):
    """The interface through which ``model.acquire`` sends pilots and gets the received signal.

    :class:`Sounder` simulates it. To run a model on a testbed, pass any object that has these members. A
    multi-user link also has ``users``, the ``[B, U]`` ``weights``, and ``uplink_snr_db``, which is one user's
    transmit power over the noise power at the TX. Its pilots are sent in the uplink: see :meth:`measure`.

    Attributes:
        system: The :class:`System`.
        samples: The batch size ``B``.
        device: The device of the tensors that :meth:`measure` takes and returns.
        dtype: Their real precision.
        slots: The number of pilot slots, which is how often :meth:`measure` may be called.
        symbols: The number of pilot symbols in one slot.
        ti: The :class:`Paths` from TX to IRS, which are static and so can be known; or ``None``.
        feedback: Optional. With ``"coherent"``, the default, all slots share one phase reference. With
            ``"incoherent"``, the result of each slot has an unknown phase rotation. With ``"power"``,
            :meth:`measure` returns the squared moduli, as a real tensor of linear powers.
    """

    system: System
    samples: int
    device: torch.device
    dtype: torch.dtype
    slots: int
    symbols: int
    ti: Paths | None

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """Send pilots for one slot, and return the received signal in units of the noise amplitude.

        With the precoder ``F``, the combiner ``W``, and noise ``N`` of independent ``CN(0, 1 / symbols)``
        entries, the result on subcarrier ``k`` is::

            single-user, downlink:   W^H (sqrt(power / (noise K C)) H_total[k] F + N)
            multi-user, uplink:      (sqrt(uplink_snr / (K R)) W[u]^H H_total[u, k] + N) F

        In the uplink the users send orthogonal pilots through their combiners, which needs at least ``U R``
        symbols, and the channel is assumed reciprocal.

        On a testbed, correlate with the pilots, average over the symbols, and divide by the square root of
        the noise power. If the result holds a NaN, the built-in models raise an error that names the slot.

        Args:
            irs: ``[B, M]`` reflection coefficients.
            precoder: ``[B, Nt, C]`` analog beams, with ``C <= tx_chains``. In the downlink they send
                orthogonal pilots and share the power.
            combiner: ``[B, Nr, R]`` analog beams, with ``R <= rx_chains``; ``[B, U, Nr, R]`` for ``U`` users.

        Returns:
            The ``[B, K, R, C]`` received signal; ``[B, U, K, R, C]`` for ``U`` users.
        """
        ...


class Sounder:
    """Simulates a :class:`Link`: pilot transmission over a given channel, with noise.

    The received signal is differentiable with respect to the probes (the IRS coefficients and the beams) and
    the channel. The channel is constant over all slots. Every model gets the same noise, and no two samples
    do. In an evaluation it follows from the source's seed, the sample's index and the frame. Elsewhere the
    channel's values take the place of the index, so it is still the same in any batch.

    Args:
        channel: The true channel of ``B`` single users or groups, as paths or matrices.
        system: The system. Its surface must have one passive coefficient for each element.
        slots: The number of pilot slots, at most 65,536.
        symbols: The number of pilot symbols in one slot.
        seed: The seed of the noise.
        know_ti: Give the TX-IRS paths to the model, as ``ti``. For matrices, ``ti`` is always ``None``.
            If evaluation or training has CSI errors or a delay, they are the estimated paths.
        feedback: ``"coherent"``, ``"incoherent"`` or ``"power"``, as in :class:`Link`.
        drift_deg: The standard deviation, per slot, of a random walk of the phase. The model is not told of
            it. It affects only coherent feedback.
        uplink_snr_db: For groups only. One user's transmit power over the noise power at the TX. The default
            is that of the downlink, ``power_dbm - noise_dbm``.

    Attributes:
        used: The number of slots measured so far.
        beyond_plane_waves: Whether spherical wavefronts or beam squint cost even the best plane-wave beam
            more than 1 dB.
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
        identity, estimated_ti = for_users(everyone, BoundGroup.of(bound).users)
        self.ti = None
        if checks.flag("know_ti", know_ti) and isinstance(everyone, Channel):
            self.ti = planar(everyone.ti) if estimated_ti is None else estimated_ti
        self.beyond_plane_waves = isinstance(everyone, Channel) and beyond_plane_waves(everyone, system)
        if isinstance(bound, BoundGroup):
            self.users, self.weights = bound.users, bound.weights
            downlink = system.power_dbm - system.noise_dbm
            uplink = checked_uplink(uplink_snr_db)
            self.uplink_snr_db = downlink if uplink is None else uplink
            self.ti = self.ti and map_tensors(self.ti, lambda x: x[:: self.users])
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
        # True if a model used a link that is not coherent without reading its feedback attribute.
        return self._feedback != "coherent" and self.used > 0 and not self._asked

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """Simulate one pilot slot, by the equations of :meth:`Link.measure`.

        Args:
            irs: ``[B, M]`` reflection coefficients that the surface can set.
            precoder: ``[B, Nt, C]`` analog beams of modulus ``1 / sqrt(Nt)``, with ``C <= tx_chains``.
            combiner: ``[B, Nr, R]`` analog beams of modulus ``1 / sqrt(Nr)``, with ``R <= rx_chains``;
                ``[B, U, Nr, R]`` for ``U`` users.

        Returns:
            The ``[B, K, R, C]`` received signal in units of the noise amplitude; ``[B, U, K, R, C]`` for
            ``U`` users. With ``feedback="power"``, its squared moduli.

        Raises:
            ValueError: All slots are used, a shape is wrong, or a probe breaks the hardware's moduli or phase
                grids. Such a call uses no slot.
        """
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
        # Checks [T, ...] probes against the hardware once, so that the slots that send them skip the check.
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
            return abs2(result)
        if self._feedback == "incoherent":
            turns = self._noise.uniform(("phase", self.used), 1)[:, 0].to(self.dtype)
            self._phase = 2 * math.pi * turns
        elif self._drift and self.used > 1:
            step = self._noise.normal(("phase", self.used), 1)[:, 0].to(self.dtype)
            self._phase = self._phase + self._drift * step
        else:
            return result
        return result * per_channel(cis(self._phase), result)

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
    """Warn if a model that assumes plane waves runs in the near field or with beam squint."""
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
