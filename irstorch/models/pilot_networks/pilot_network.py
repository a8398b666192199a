"""irstorch's own network: trained probes, and one forward pass from the received pilots to a design."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ...channels import Link
from ...layers import (
    DirectionHead,
    Probes,
    Standardize,
    UserLayer,
    as_complex,
    as_real,
    irs_head,
    power_head,
    receive,
    snr_amplitude,
    zero_forcing_head,
)
from ...numerics import abs2, checks, linalg, power_or_zero
from ...physics import End, MultiUserDesign, System, single_user_design
from ...stages import full_beams
from ..pilot_model import measures
from .base import SizedNetwork

_LOG_FLOOR = 1e-3  # of a user's mean received power, below which the logarithm of one entry levels off
_SMALL = 0.1  # the scale at which corrections to the closed forms start


class PilotNetwork(SizedNetwork):
    """Maps received pilots to a design in one forward pass, with probes that are trained end to end.

    Each user's pilots are scaled to unit power, and split into their mean over the slots and the differences
    from it. This separates the direct link from the IRS. Layers that are permutation equivariant in the users
    then give the analog beams, and the IRS as a weighted sum of one pattern for each user. That pattern
    comes from a :class:`irstorch.layers.DirectionHead`, with a free correction. The network also estimates
    each user's effective channel, and the baseband is regularised zero forcing on that estimate.

    Config name: ``pilot_network``. It needs pilots only, and serves any number of users on fully digital or
    hybrid arrays. Other array sizes, subcarriers, slots or feedback than it was built for raise an error. The
    power, the surface and the number of users may change, but it is best at those of its training.

    Args:
        system: The system whose sizes the model is built for. The power and the noise may change later.
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        feedback: What the link reports: ``"coherent"`` (complex values with one phase reference),
            ``"incoherent"`` (an unknown phase in each slot) or ``"power"`` (squared moduli).
        uplink_snr_db: For multi-user pilots, one user's transmit power over the noise at the TX, in dB.
            ``None`` uses the downlink's ``power_dbm - noise_dbm``.
        width: The number of features for each user.
        layers: The number of equivariant layers, from 0 to 100.
        adaptive: Send the last slot through the designed IRS and beams, to measure the effective channel. It
            needs coherent feedback and at least two slots.
        absolute_phase: Use the phase that is common to all of a user's slots. It needs coherent feedback. In
            :class:`RicianSite`, whose line of sight has no random phase, it reveals the direction. On
            ray-traced paths it is noise.
    """

    def __init__(
        self,
        system: System,
        slots: int = 16,
        symbols: int = 64,
        feedback: str = "coherent",
        uplink_snr_db: float | None = None,
        width: int = 128,
        layers: int = 3,
        adaptive: bool = False,
        absolute_phase: bool = False,
    ) -> None:
        own = {"width": width, "layers": layers, "adaptive": adaptive, "absolute_phase": absolute_phase}
        super().__init__(system, slots, symbols, feedback, uplink_snr_db, **own)
        checks.integer("width", width, 1, 8192)
        self.adaptive = checks.flag("adaptive", adaptive)
        self.absolute_phase = checks.flag("absolute_phase", absolute_phase)
        if (adaptive or absolute_phase) and feedback != "coherent":
            raise ValueError(f"adaptive and absolute_phase need coherent feedback, and this is {feedback}")
        fixed = checks.integer("slots", slots, 1 + adaptive) - adaptive
        self.probes = Probes(system, fixed, feedback, later_slots=adaptive)
        entries = system.subcarriers * system.rx_chains * system.tx_chains
        inputs = entries * (fixed + 2 * (fixed + 1) * (feedback != "power")) + 2
        self.scaling = Standardize(inputs)
        self.body = nn.Sequential(
            nn.Linear(inputs + 2, 2 * width),
            nn.SiLU(),
            nn.Linear(2 * width, width),
            *(UserLayer(width) for _ in range(checks.integer("layers", layers, 0, 100))),
            nn.LayerNorm(width),
        )
        # Each user's outputs, in complex numbers. An end that is fully digital has no analog beams to choose.
        self.outputs = {
            "pattern": (system.irs_elements,),
            "weight": (1,),
            "tx": (system.tx_elements, system.tx_chains * (not self.probes.tx.is_digital)),
            "rx": (system.rx_elements, system.rx_chains * (not self.probes.rx.is_digital)),
            "slot_weights": (slots,),
            "correction": (system.subcarriers, system.rx_chains, system.tx_chains),
            "logits": (system.streams,),
        }
        self.head = nn.Linear(width, 2 * sum(map(math.prod, self.outputs.values())))
        self.directions = DirectionHead(system.irs, width)

    @measures
    def acquire(self, link: Link) -> Any:
        system, received = link.system, self.probes(link)
        reference = self._reference(received)
        pilots = received * power_or_zero(abs2(reference), -1) * reference.conj()
        out = self._outputs(pilots, reference, link)
        irs = irs_head(((1 + out["weight"]) * out["pattern"]).sum(1), system)
        precoder, combiner = (
            self._beams(out["tx"].sum(1), system.tx_end),
            self._beams(out["rx"], system.rx_end),
        )
        effective = self._between(pilots, precoder, combiner, system)
        scale, weights = reference[:, :, 0], _SMALL * out["slot_weights"]
        if self.adaptive:
            measured = receive(link, irs, precoder, combiner) * power_or_zero(abs2(scale), -1)
            effective = torch.cat([effective, (measured * scale.conj())[:, :, None]], 2)
            weights = torch.cat([weights[..., :-1], 1 + weights[..., -1:]], 2)
        else:
            weights = weights + (self.feedback == "coherent") / pilots.shape[2]
        estimate = (weights[..., None, None, None] * effective).sum(2) + _SMALL * out["correction"]
        estimate = estimate * (scale.abs() * snr_amplitude(system, estimate))
        send, baseband_combiner = _baseband(estimate, out["logits"].flatten(1), system.streams)
        design = MultiUserDesign(
            irs, precoder, power_head(send, system, precoder), combiner, baseband_combiner
        )
        return design if hasattr(link, "users") else single_user_design(design)

    def _reference(self, received: Tensor) -> Tensor:
        """``[B, U, T or 1, 1, 1, 1]``: each user's rms amplitude, with the phase that is to be taken out."""
        size = power_or_zero(abs2(received).flatten(2).mean(2), 0.5, 1e-36)
        if self.absolute_phase or self.feedback == "power":
            return size[..., None, None, None, None] + 0j
        rows = received.flatten(2)[:, :, None] if self.feedback == "coherent" else received.flatten(3)
        strongest = rows.gather(3, abs2(rows.detach()).argmax(3, keepdim=True))
        return (size[..., None, None] * strongest.sgn())[..., None, None]

    def _outputs(self, pilots: Tensor, reference: Tensor, link: Link) -> dict[str, Tensor]:
        """The slots' mean, and each one's difference from it, separate the direct link from the IRS."""
        mean = pilots.mean(2, keepdim=True)
        changes, size = pilots - mean, reference.abs().flatten(2)[..., :1]
        spread = abs2(changes).flatten(2).mean(2, keepdim=True) + _LOG_FLOOR**2
        parts = [(abs2(pilots).flatten(2) + _LOG_FLOOR).log(), (size + 1e-18).log(), spread.log()]
        if self.feedback != "power":
            parts += [as_real(mean, 2), as_real(changes, 2) * spread.rsqrt()]
        # The SNR and the user's weight may be constant in training, so they are not standardised.
        snr = (size * snr_amplitude(link.system, size)).log1p()
        weights = torch.as_tensor(link.weights).to(size) if hasattr(link, "weights") else size.new_ones(())
        weights = weights.expand(size.shape[:2])[..., None]
        share = weights / (weights.mean(1, keepdim=True) + 1e-30) - 1
        features = self.body(torch.cat([self.scaling(torch.cat(parts, 2)), snr, share], 2))
        sizes = [math.prod(shape) for shape in self.outputs.values()]
        pieces = as_complex(self.head(features), -1).split(sizes, 2)
        out = {
            name: x.unflatten(2, shape) for (name, shape), x in zip(self.outputs.items(), pieces, strict=True)
        }
        steered = self.directions(
            features, pilots, self.probes.patterns(link.system), self.feedback == "coherent"
        )
        return out | {"pattern": steered + _SMALL * out["pattern"]}

    def _beams(self, outputs: Tensor, end: End) -> Tensor:
        if outputs.shape[-1]:
            return end.project(outputs)
        return full_beams(end, outputs).expand(*outputs.shape[:-1], -1)

    def _between(self, pilots: Tensor, precoder: Tensor, combiner: Tensor, system: System) -> Tensor:
        """``[B, U, T, K, R, C]``: the part of the channel between the design's beams that each slot saw."""
        if not self.probes.tx.is_digital:
            pilots = pilots @ (self.probes.tx(system.tx_end).mH @ precoder[:, None])[:, None, :, None]
        if not self.probes.rx.is_digital:
            pilots = (combiner.mH[:, :, None] @ self.probes.rx(system.rx_end))[:, :, :, None] @ pilots
        return pilots


def _baseband(estimate: Tensor, logits: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """The precoder and the combiners for ``[B, U, K, R, C]`` effective channels, scaled to unit noise.

    A user's streams aim at its first receive beams, and it combines all of them with the matched filter.
    """
    send = zero_forcing_head(
        estimate[..., :streams, :].transpose(1, 2).flatten(2, 3), logits.real, logits.imag
    )
    first = linalg.eye(estimate.shape[3], streams, estimate).expand(*estimate.shape[:4], streams)
    if estimate.shape[3] == streams:
        return send, first
    own = send.unflatten(3, (-1, streams)).permute(0, 3, 1, 2, 4)
    return send, estimate @ own + 1e-3 * first
