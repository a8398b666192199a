"""Channels of a group drawn from its users' posteriors, over which a design can raise its mean rate."""

import math

import torch
from torch import Tensor

from ...numerics import linalg
from ..optimization.mean_rate import Draws
from .directions import response
from .group_beams import amplitude_of
from .posterior import Belief
from .uplink import GroupSoundings

_DRAWS = 32  # chosen by the rate on validation groups


def posterior_draws(
    soundings: GroupSoundings, belief: Belief, listening: Tensor, tx_white: Tensor
) -> tuple[Draws, Tensor]:
    """Channels from the posterior, and the ``[B * U, R, R]`` outputs, strongest first, that they are for."""
    each, system, count = soundings.each, soundings.system, _DRAWS
    subcarriers, shape = system.subcarriers, soundings.mean_heard.shape[1:]

    def fixed(label: str, *shape: int) -> Tensor:
        """Phases that differ between the users of a group, and are the same in every group."""
        return soundings.random_phases(label, each.size, *shape)[:: each.size].flatten(0, 1)

    def opposed(label: str, *shape: int) -> Tensor:
        """Phasors in opposite pairs, so that the draws keep their mean."""
        half = linalg.cis(fixed(label, count // 2, *shape))
        return torch.stack([half, -half], 2).flatten(1, 2)

    places = (2 * fixed("place", count // 2).argsort(1) + 1).repeat_interleave(2, 1).to(
        soundings.scale.dtype
    ) / count
    departure, arrival, gain = belief.draws(places, opposed("gain"))
    delay = belief.evidence.delay if belief.evidence else torch.zeros_like(places[:, :1])
    gain = gain[..., None] * soundings.spectrum(delay) * subcarriers**-0.5
    # [B U, S, K, R]: the gain, as each of the user's beams hears it.
    gain = gain[..., None] * (response(system.rx, arrival) @ listening.conj())[:, :, None]
    wave = response(system.irs, departure).conj()
    lit = torch.stack([soundings.illumination(beam) for beam in soundings.beams.unbind(2)], 2)
    share, variance = (x[:, None, None, None, None] for x in soundings.direct_estimate())
    explained = gain[..., None] * (wave @ (soundings.mean_irs[..., None] * lit))[:, :, None, None]
    direct = share * (soundings.mean_heard[:, None] - explained) + variance.sqrt() * opposed("direct", *shape)
    aligned = gain * soundings.lit.abs().sum(1)[:, None, None, None]
    rx_white = linalg.whitener(listening)
    seen = torch.cat([aligned.flatten(1, 2), direct.mT.flatten(1, 3)], 1).conj() @ rx_white
    outputs = rx_white @ linalg.leading_eigen(linalg.gram(seen), seen.shape[2])[1].to(seen.dtype)
    output = outputs[:, None, None, :, 0].conj()
    level = each.to_each(amplitude_of(soundings)) / soundings.amplitude / math.sqrt(each.symbols)
    direct = (output[..., None] * direct).sum(3) @ tx_white[:, None] * level[:, None, None, None]
    gain = (output * gain).sum(3) * level[:, None, None]
    direct, gain = (each.by_group(part).transpose(1, 3).contiguous() for part in (direct, gain))
    wave = each.by_group(wave).transpose(1, 2).contiguous()
    return Draws(direct, gain, wave, (lit @ tx_white)[:: each.size]), outputs
