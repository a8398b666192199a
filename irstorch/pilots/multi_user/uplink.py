"""A multi-user uplink as one sample for each user, and the baseband that one of its slots measures."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channels import checked_feedback, require_symbols
from ...numerics import abs2, checks, linalg, over_largest, power_or_zero, whitener
from ...optim import Problem, zero_forcing_design
from ...physics import MultiUserDesign, Paths, bind_direct, check_shape, check_weights, map_tensors, watts
from ...stages import irs_from_phases, to_budget
from ..directions import Grid
from ..link.history import ProbeHistory
from ..tuning import SensingTuning


class PerUserLink:
    """A ``Link`` of ``B * U`` samples. A group takes the IRS and the TX beams of its first user.

    A result is ``(sqrt(power / (noise K)) W^H H + N) F``, with the power that ``system`` gives to one pilot.

    Attributes:
        group, size: The group's link, and its number of users.
        system: The group's, with the pilots' power, and with as many RX chains as the symbols allow.
    """

    def __init__(self, group: Any) -> None:
        if lacking := [name for name in ("weights", "uplink_snr_db") if not hasattr(group, name)]:
            raise ValueError(f"a link with users also needs {lacking[0]}")
        if (feedback := checked_feedback(getattr(group, "feedback", "coherent"))) != "coherent":
            raise ValueError(f"the designs for groups need coherent feedback, and this link has {feedback}")
        self.group, self.size = group, checks.integer("the link's users", group.users)
        self.samples, self.device, self.dtype = group.samples * self.size, group.device, group.dtype
        self.slots, self.symbols = group.slots, checks.integer("the link's symbols", group.symbols)
        end = group.system.rx_end  # only a fully connected one may leave chains out
        require_symbols(self.symbols, self.size, 1 if end.is_fully_connected else end.chains)
        weights = check_weights(group.weights, self.size, group.samples)
        self.weights = weights.detach().to(self.device, self.dtype).expand(group.samples, -1)
        self.ti: Paths | None = group.ti and map_tensors(group.ti, self.to_each)
        self.beyond_plane_waves = getattr(group, "beyond_plane_waves", False)
        beams = min(group.system.rx_chains, self.symbols // self.size)
        power = group.uplink_snr_db + group.system.noise_dbm - 10 * math.log10(beams)
        power = self.to_each(power.reshape(-1)) if isinstance(power, Tensor) else power
        self.system = replace(group.system, power_dbm=power, rx_chains=beams, streams=1)

    def to_each(self, shared: Tensor) -> Tensor:
        """``[B or 1, ...]`` to ``[B * U, ...]``."""
        return shared[:, None].expand(self.group.samples, self.size, *shared.shape[1:]).flatten(0, 1)

    def by_group(self, each: Tensor) -> Tensor:
        return each.unflatten(0, (-1, self.size))

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor, direction: object = None) -> Tensor:
        """Measure in the uplink. With fewer beams than chains, each is stronger by their ratio."""
        result = self.group.measure(irs[:: self.size], precoder[:: self.size], self.by_group(combiner))
        shape = self.group.samples, self.size, self.system.subcarriers, combiner.shape[2], precoder.shape[2]
        check_shape("what the link measured", result, shape)
        return result.flatten(0, 1)


class UplinkHistory(ProbeHistory):
    """In every slot the TX receives through the same beams, of which the first is the feed.

    A user who keeps the same beams has a static direct link ``d``, taken as ``CN(0, static)`` in each pair of
    beams. After ``n`` slots its estimate is the share ``n static / (1 + n static)`` of the mean of what is
    left unexplained. So ``received`` and ``reflected`` hold innovations: each slot's, less that share of the
    mean so far, and scaled back to noise of power one. The posterior then needs no term for ``d``.

    Attributes:
        beams: ``[B * U, Nt, C]``.
        static: ``[B * U]``, in units of the noise. Set it before the first probe.
        mean_received, mean_irs: Over the slots: ``[B * U, K, R, C]`` through all beams, and ``[B * U, M]``.
    """

    def __init__(self, link: Any, expected: Paths | None, verify: bool, tuning: SensingTuning) -> None:
        self.each = PerUserLink(link)
        super().__init__(self.each, expected, verify=verify, tuning=tuning)
        self.beams, self.static = self._tx_beams(), torch.zeros_like(self.scale)
        self.mean_received, self.mean_irs = self.incident.new_zeros(()), torch.zeros_like(self.incident)

    def pooled(self, each: Tensor) -> Tensor:
        return self.each.to_each(self.each.by_group(each).sum(1))

    def direct_estimate(self) -> tuple[Tensor, Tensor]:
        """The ``[B * U]`` share of the mean that is taken for ``d``, and the variance that ``d`` has left."""
        variance = self.static / (1 + len(self.received) * self.static)
        return len(self.received) * variance, variance

    def _send(self, *phases: Tensor) -> None:
        irs, combiner = irs_from_phases(phases[0], self.system), self.system.rx_end.from_phases(phases[2])
        received, (share, variance) = self.measure(irs, self.beams, combiner), self.direct_estimate()
        fresh = received - share[:, None, None, None] * self.mean_received
        scale = (1 + variance).rsqrt()[:, None]
        self.received.append(fresh[..., 0] * scale[..., None])
        self.reflected.append((irs - share[:, None] * self.mean_irs) * self.incident * scale)
        self.rx_beams.append(combiner.mT)
        self.mean_received = self.mean_received + (received - self.mean_received) / len(self.received)
        self.mean_irs = self.mean_irs + (irs - self.mean_irs) / len(self.received)

    def _tx_beams(self) -> Tensor:
        """Return the beams orthogonal to the feed that illuminate the IRS most."""
        system = self.system
        shifts = Grid.whole(system.tx, 1, self.scale)
        captured = abs2(shifts.pattern(self.ti_departures * self.feed.conj()[:, None]))
        power = (abs2(self.ti.gain)[:, None] @ captured)[:, 0]
        power = over_largest(power, 1)
        # The feed itself comes first, and near beams break the ties that rounding would.
        apart, count = shifts.frequencies.square().sum(1), system.tx_elements
        ties = apart + 1e-3 * torch.arange(count, device=apart.device).to(apart.dtype) / count
        order = (power.round(decimals=3) - 1e-3 * ties + 2 * (apart == 0)).topk(system.tx_chains)
        return system.tx_end.from_phases(
            linalg.angle(shifts.responses[order.indices] * self.feed[:, None]).mT
        )


def amplitude_of(history: UplinkHistory) -> Tensor:
    """Return the ``[B]`` norm of a precoder that uses the full downlink power."""
    link = history.each.group
    power = torch.as_tensor(link.system.power_dbm).detach().to(history.scale)
    return (watts(power) / link.system.subcarriers).sqrt().expand(link.samples)


def all_chains(history: UplinkHistory, rx_beams: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The two combiners of a design, from ``[B * U, Nr, R]`` beams and their ``[B * U, K, R, n]`` outputs.

    Chains that the pilots had no symbols for repeat the first beam, and stay unused.
    """
    each, system = history.each, history.each.group.system
    spare, outputs = system.rx_chains - rx_beams.shape[2], outputs[..., : system.streams]
    combiner = torch.cat([rx_beams, rx_beams[..., :1].expand(-1, -1, spare)], 2)
    receive = pad(outputs, (0, system.streams - outputs.shape[3], 0, spare))
    return each.by_group(combiner), each.by_group(receive)


def measured_design(history: UplinkHistory, irs: Tensor, rx_beams: Tensor) -> MultiUserDesign:
    """Measure the effective channel of the chosen IRS and beams in one slot, and apply zero forcing."""
    each, system, beams = history.each, history.each.group.system, history.beams
    tx_white, rx_white = whitener(beams), whitener(rx_beams)
    received = history.measure(each.to_each(irs), beams, rx_beams).detach()
    # Anything at or below the noise level is treated as zero.
    received = received * (1 - power_or_zero(abs2(received), -1)).clamp_min(0.1)
    tr = rx_white.mH[:, None] @ received @ tx_white[:, None] / history.scale[:, None, None, None]
    outputs, inputs = tr.shape[2:]
    streams = min(system.streams, outputs)
    digital = replace(
        system,
        tx=(inputs, 1),
        rx=(outputs, 1),
        rx_chains=outputs,
        streams=streams,
        analog_bits=None,
        tx_analog="fully_connected",
        rx_analog="fully_connected",
    )
    inner = zero_forcing_design(Problem(bind_direct(tr, each.weights, digital).detached())).design()
    send = (inner.analog_precoder[:, None] @ inner.baseband_precoder).unflatten(3, (each.size, -1))
    send = pad(send, (0, system.streams - streams)).flatten(3)
    send = to_budget(amplitude_of(history), beams[:: each.size], tx_white[:: each.size, None] @ send)
    receive = (inner.analog_combiner[:, :, None] @ inner.baseband_combiner).flatten(0, 1)
    return MultiUserDesign(
        irs, beams[:: each.size], send, *all_chains(history, rx_beams, rx_white[:, None] @ receive)
    )
