"""Scenarios of a group's channel, sampled from its users' posteriors."""

import math

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.linalg import cis, leading_eigen, whitener
from ..optim.steps.stochastic_wmmse import SampledProblem
from .directions import response
from .multi_user_baseband import amplitude_of
from .posterior import Posterior
from .uplink import UplinkHistory

_DRAWS = 32  # chosen by the rate on validation groups


def sampled_problem(
    history: UplinkHistory, posterior: Posterior, rx_beams: Tensor, tx_white: Tensor
) -> tuple[SampledProblem, Tensor]:
    """Channels from the posterior, and the ``[B * U, R, R]`` outputs, strongest first, that they are for."""
    each, system, count = history.each, history.system, _DRAWS
    subcarriers, shape = system.subcarriers, history.mean_received.shape[1:]

    def fixed(label: str, *shape: int) -> Tensor:
        """Phases that differ between the users of a group, and are the same in every group."""
        return history.random_phases(label, each.size, *shape)[:: each.size].flatten(0, 1)

    def antithetic(label: str, *shape: int) -> Tensor:
        """Antithetic phasors, so that the samples keep their mean."""
        half = cis(fixed(label, count // 2, *shape))
        return torch.stack([half, -half], 2).flatten(1, 2)

    uniforms = (2 * fixed("place", count // 2).argsort(1) + 1).to(history.scale.dtype) / count  # stratified
    uniforms = uniforms.repeat_interleave(2, 1)
    departure, arrival, gain = posterior.draws(uniforms, antithetic("gain"))
    delay = posterior.observations.delay if posterior.observations else torch.zeros_like(uniforms[:, :1])
    gain = gain[..., None] * history.spectrum(delay) * subcarriers**-0.5
    # [B U, S, K, R]: the gain, as each of the user's beams receives it.
    gain = gain[..., None] * (response(system.rx, arrival) @ rx_beams.conj())[:, :, None]
    wave = response(system.irs, departure).conj()
    incident = torch.stack([history.illumination(beam) for beam in history.beams.unbind(2)], 2)
    share, variance = (x[:, None, None, None, None] for x in history.direct_estimate())
    explained = gain[..., None] * (wave @ (history.mean_irs[..., None] * incident))[:, :, None, None]
    direct = share * (history.mean_received[:, None] - explained)
    direct = direct + variance.sqrt() * antithetic("direct", *shape)
    aligned = gain * history.incident.abs().sum(1)[:, None, None, None]
    rx_white = whitener(rx_beams)
    seen = torch.cat([aligned.flatten(1, 2), direct.mT.flatten(1, 3)], 1).conj() @ rx_white
    outputs = rx_white @ leading_eigen(linalg.gram(seen), seen.shape[2])[1].to(seen.dtype)
    output = outputs[:, None, None, :, 0].conj()
    level = each.to_each(amplitude_of(history)) / history.amplitude / math.sqrt(each.symbols)
    direct = (output[..., None] * direct).sum(3) @ tx_white[:, None] * level[:, None, None, None]
    gain = (output * gain).sum(3) * level[:, None, None]
    direct, gain = (each.by_group(part).transpose(1, 3).contiguous() for part in (direct, gain))
    wave = each.by_group(wave).transpose(1, 2).contiguous()
    return SampledProblem(direct, gain, wave, (incident @ tx_white)[:: each.size], each.weights), outputs
