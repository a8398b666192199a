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
    TOLERANCE,
    BoundGroup,
    Channel,
    ChannelLike,
    GroupLike,
    Paths,
    System,
    beam_violations,
    beyond_plane_waves,
    bind,
    can_be_set,
    check_shape,
    map_tensors,
    planar,
    require_plain,
    surface_violations,
)
from .sample_context import for_users

DIRECTIONS = ("downlink", "uplink")
FEEDBACKS = ("coherent", "incoherent", "power")
# The noise of several slots is drawn in one pass; on a CPU, as long as that stays in the cache.
_SLOTS_AT_ONCE = 8
_NOISE_AT_ONCE = 1 << 15
_TOO_STRONG = "The beams that send pass the power budget: their mean squared norm must be at most one"


class Link(Protocol):
    """The interface through which ``model.acquire`` sends pilots and gets the received signal.

    :class:`Sounder` simulates it. To run a model on a testbed, pass any object that has these members. A
    multi-user link also has ``users``, the ``[B, U]`` ``weights``, and ``uplink_snr_db``, which is one user's
    transmit power over the noise power at the TX.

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
        direction: Optional. The direction of a slot for which :meth:`measure` is given none. It is
            ``"downlink"`` for one user, and ``"uplink"`` for several, as the built-in models assume.
    """

    system: System
    samples: int
    device: torch.device
    dtype: torch.dtype
    slots: int
    symbols: int
    ti: Paths | None

    def measure(
        self, irs: Tensor, precoder: Tensor, combiner: Tensor, direction: str | None = None
    ) -> Tensor:
        """Send pilots for one slot, and return the received signal in units of the noise amplitude.

        With the precoder ``F``, the combiner ``W``, and noise ``N`` of independent ``CN(0, 1 / symbols)``
        entries, the result on subcarrier ``k`` is::

            downlink:   W^H (sqrt(power / (noise K C)) H_total[k] F + N)
            uplink:     (sqrt(uplink_snr / (K R)) W^H H_total[k] + N) F

        The beams that send carry orthogonal pilots, and share the power. In the uplink the users send through
        their combiners, which needs at least ``U R`` symbols, and the channel is assumed reciprocal. The
        result is then written as the downlink would give it.

        On a testbed, correlate with the pilots, average over the symbols, and divide by the square root of
        the noise power. If the result holds a NaN, the built-in models raise an error that names the slot.

        Args:
            irs: ``[B, M]`` reflection coefficients.
            precoder: ``[B, Nt, C]`` analog beams, with ``C <= tx_chains``.
            combiner: ``[B, Nr, R]`` analog beams, with ``R <= rx_chains``; ``[B, U, Nr, R]`` for ``U`` users.
            direction: ``"downlink"`` or ``"uplink"``. The built-in models give none, so your own link needs
                this argument only for a model that does.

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
        uplink_snr_db: One user's transmit power over the noise power at the TX. The default
            is that of the downlink, ``power_dbm - noise_dbm``.

    Attributes:
        used: The number of slots measured so far.
        direction: That of a slot for which none is given, as in :class:`Link`.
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
        self._ti: Paths | None = None
        if checks.flag("know_ti", know_ti) and isinstance(everyone, Channel):
            self._ti = planar(everyone.ti) if estimated_ti is None else estimated_ti
        self.beyond_plane_waves = isinstance(everyone, Channel) and beyond_plane_waves(everyone, system)
        uplink = checked_uplink(uplink_snr_db)
        self.uplink_snr_db = system.power_dbm - system.noise_dbm if uplink is None else uplink
        self.direction, self.went_up = "downlink", False
        if isinstance(bound, BoundGroup):
            self.users, self.weights, self.direction = bound.users, bound.weights, "uplink"
            self._ti = self._ti and map_tensors(self._ti, lambda x: x[:: self.users])
        self.gave_ti = False
        if isinstance(seed, Tensor):  # which a compiled graph takes as an input
            identity, seed = draws.mix(identity, seed), 0
        self._noise = draws.Streams.numbered(identity, checks.integer("seed", seed, 0), "pilots")
        self._phase, self._asked = torch.zeros_like(identity, dtype=self.dtype), False
        self._noise_ahead: list[Tensor] = []
        self._is_checked = False
        self._feasible: Tensor | None = None

    @property
    def ti(self) -> Paths | None:
        self.gave_ti = self._ti is not None
        return self._ti

    @ti.setter
    def ti(self, paths: Paths | None) -> None:
        self._ti = paths

    @property
    def feedback(self) -> str:
        self._asked = True
        return self._feedback

    @property
    def misread(self) -> bool:
        # True if a model used a link that is not coherent without reading its feedback attribute.
        return self._feedback != "coherent" and self.used > 0 and not self._asked

    def measure(
        self, irs: Tensor, precoder: Tensor, combiner: Tensor, direction: str | None = None
    ) -> Tensor:
        """Simulate one pilot slot, by the equations of :meth:`Link.measure`.

        Args:
            irs: ``[B, M]`` reflection coefficients that the surface can set.
            precoder: ``[B, Nt, C]`` analog beams that the architecture can set, with ``C <= tx_chains``.
            combiner: Likewise ``[B, Nr, R]`` beams, with ``R <= rx_chains``; ``[B, U, Nr, R]`` for ``U``
                users.
            direction: ``"downlink"`` or ``"uplink"``; by default the attribute ``direction``.

        Returns:
            The ``[B, K, R, C]`` received signal in units of the noise amplitude; ``[B, U, K, R, C]`` for
            ``U`` users. With ``feedback="power"``, its squared moduli.

        Raises:
            ValueError: All slots are used, a shape is wrong, or a probe breaks the hardware's constraints.
                A digital end may send any beams whose mean squared norm is at most one. Such a call uses no
                slot.
        """
        goes_up = checks.choice("direction", direction or self.direction, DIRECTIONS) == "uplink"
        self._check_shapes(irs, precoder, combiner, goes_up)
        if not self._is_checked:
            self._check_hardware(irs, precoder, combiner, goes_up)
        precoder, combiner = (beams.to(to_complex(self.dtype)) for beams in (precoder, combiner))
        group, self.went_up = BoundGroup.of(self._bound), self.went_up or goes_up
        if group is self._bound:
            irs, precoder, combiner = group.to_each(irs), group.to_each(precoder), combiner.flatten(0, 1)
        with full_precision():
            signal = group.everyone.reflect(irs).effective(precoder, combiner)
            result = self._reported(
                self._uplink(signal, precoder, group) if goes_up else self._downlink(signal, combiner)
            )
        return group.by_group(result) if group is self._bound else result

    @contextmanager
    def checked_at_once(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Iterator[None]:
        # Checks [T, ...] probes against the hardware once, so that the slots that send them skip the check.
        self._check_hardware(irs, precoder, combiner, self.direction == "uplink")
        self._is_checked = True
        try:
            yield
        finally:
            self._is_checked = False

    def _downlink(self, signal: Tensor, combiner: Tensor) -> Tensor:
        noise = self._next_noise(signal.shape[3], self.system.rx_elements).movedim(1, 3)
        return signal * signal.shape[3] ** -0.5 + combiner.mH[:, None] @ noise * self.symbols**-0.5

    def _uplink(self, signal: Tensor, precoder: Tensor, group: BoundGroup) -> Tensor:
        system, beams = self.system, signal.shape[2]
        level = 10 ** ((self.uplink_snr_db + system.noise_dbm - system.power_dbm) / 20) * beams**-0.5
        if isinstance(level, Tensor):
            level = group.to_each(level.to(group.amplitude).expand(self.samples))[:, None, None, None]
        noise = self._next_noise(beams, system.tx_elements).transpose(1, 2)
        return signal * level + noise @ precoder[:, None] * self.symbols**-0.5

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

    def _check_shapes(self, irs: Tensor, precoder: Tensor, combiner: Tensor, goes_up: bool) -> None:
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
        if goes_up:
            require_symbols(self.symbols, getattr(self, "users", 1), combiner.shape[-1])

    def _check_hardware(self, irs: Tensor, precoder: Tensor, combiner: Tensor, goes_up: bool) -> None:
        system, feasible = self.system, can_be_set(irs, precoder, combiner, self.system)
        end, sent = (system.rx_end, combiner) if goes_up else (system.tx_end, precoder)
        if not end.has_only_phases:
            feasible = feasible & (sent.detach().abs().square().sum(-2).mean(-1).amax() <= 1 + TOLERANCE)

        def explain() -> str:
            found = list(surface_violations(irs, system))
            found += beam_violations("precoder", precoder, system.tx_end)
            found += beam_violations("combiner", combiner, system.rx_end)
            return f"the hardware cannot take this probe. {'; '.join(map(str, found)) or _TOO_STRONG}"

        require(feasible, explain)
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
