"""A tracker's learned mobility model: the directions and gains of a site's users, and how they change."""

import math

import torch
from torch import Tensor, nn

from ...numerics import linalg
from ...pilots import Gaussian, Noises, Wave, response, wrapped

_EXAMPLES = 8192  # of directions and gains. They are the prior, as in a kernel density estimate.
_HIDDEN = 32
# Standard deviations before training. The first three are in beamwidths a frame, and the others relative.
_INITIAL = {
    "speed": 0.15,
    "jitter": 0.03,
    "acceleration": 0.02,
    "fading": 0.1,
    "drift": 0.03,
    "clutter": 0.05,
}
_LEAST_DEVIATION = 1e-3  # so that the likelihood of users who stand still stays finite
_LEAST_SHARE = 0.1  # of a frame's energy in its strongest wave. With less, that wave is noise.
_STRAY_SHARE = 0.01  # of a site's users, who may lie outside its prior
_PROBE_OFFSET = 1.0  # beamwidths: about as far as the probes of a filter lie from the user


class Mobility(nn.Module):
    """A prior over a user's direction and gain, and a network that gives the Kalman noise variances.

    Attributes:
        examples: ``[n, 3]``: two spatial frequencies and the logarithm of the aligned amplitude, of the
            latest training frames. ``seen`` counts those frames.
    """

    examples: Tensor
    seen: Tensor

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("examples", torch.zeros(_EXAMPLES, 3))
        self.register_buffer("seen", torch.zeros((), dtype=torch.int64))
        last = nn.Linear(_HIDDEN, 9)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(nn.Linear(5, _HIDDEN), nn.SiLU(), last)

    def forward(self, frequencies: Tensor, amplitude: Tensor) -> Noises:
        """For users at ``[..., 2]`` frequencies, with ``[...]`` aligned amplitude gains."""
        typical = self.examples[:, 2].sum() / self.seen.clamp(1, _EXAMPLES)
        level = ((amplitude + 1e-30).log() - typical).clamp(-4, 4)[..., None]
        phases = 2 * math.pi * frequencies
        outputs = self.network(torch.cat([phases.cos(), phases.sin(), level], -1).to(typical.dtype))
        parts = outputs.to(amplitude.dtype).clamp(-8, 8).exp().split([2, 2, 2, 1, 1, 1], -1)
        sides = linalg.vector(self.shape, amplitude)
        deviations = (x * first + _LEAST_DEVIATION for x, first in zip(parts, _INITIAL.values(), strict=True))
        return Noises._make((x / sides if n < 3 else x[..., 0]).square() for n, x in enumerate(deviations))

    def draw(self, uniforms: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """``[n, 2]`` frequencies and ``[B, n]`` amplitudes from the prior, for ``[n, 3]`` uniform numbers.

        Before training, all directions are equally likely, and amplitudes lie around the ``[B]`` ``guess``.
        """
        index = (uniforms[:, 0] * self.seen.clamp(1, _EXAMPLES)).long().clamp_max(_EXAMPLES - 1)
        known, trained = self.examples[index].to(guess.dtype), self.seen > 0
        spread = (4 * uniforms[:, 2] - 2).exp()  # 17 dB each way
        frequencies = known[:, :2].where(trained, uniforms[:, :2] - 0.5)
        return frequencies, known[:, 2].exp().where(trained, guess[:, None] * spread)

    def evidence(self, wave: Wave) -> Tensor:
        """Return the log-likelihood ratio of ``[B]`` users' waves under the prior, against the flat one."""
        amplitude = linalg.norm(wave.gains) * math.prod(self.shape)
        examples, sides = (
            self.examples[:: _EXAMPLES // 1024].to(amplitude),
            linalg.vector(self.shape, amplitude),
        )
        # Gaussian kernels of half a beamwidth and half a neper. The flat prior covers four nepers.
        beamwidths = wrapped(wave.frequencies[:, None] - examples[:, :2]) * sides
        nepers = (amplitude + 1e-30).log()[:, None] - examples[:, 2]
        kernels = (-2 * (beamwidths.square().sum(2) + nepers.square())).exp() * (2 / math.pi) ** 1.5
        ratios = 4 * math.prod(self.shape) * kernels.mean(1)
        return ((_STRAY_SHARE + (1 - _STRAY_SHARE) * ratios).log() * (amplitude > 0)).sum()

    def nll(self, wave: Wave) -> Tensor:
        """The mean negative log-likelihood of ``[B, T]`` frames under the filters. Training keeps some."""
        amplitude = linalg.norm(wave.gains) * math.prod(self.shape)
        scattered = linalg.energy(wave.residual.flatten(2)) * math.prod(self.shape)
        valid = amplitude.square() > _LEAST_SHARE * (amplitude.square() + scattered)
        if self.training:
            self._keep(torch.cat([wave.frequencies, amplitude.log()[..., None]], 2)[valid])
        noises = self(wave.frequencies, amplitude)
        relative = amplitude.where(valid, 1).log()
        terms = self._clutter_nll(wave, amplitude.where(valid, 1), noises.clutter) * valid
        velocity = Gaussian(torch.zeros_like(noises.speed[:, 0]), noises.speed[:, 0])
        level, total = Gaussian(relative[:, 0], noises.fading[:, 0]), terms.sum()
        for frame in range(1, valid.shape[1]):
            own, both = Noises._make(x[:, frame - 1] for x in noises), valid[:, frame - 1] & valid[:, frame]
            step = wrapped(wave.frequencies[:, frame] - wave.frequencies[:, frame - 1])
            level = level.widened(own.drift)
            nll = velocity.widened(own.jitter).student_nll(step).sum(1)
            total = total + ((nll + level.widened(own.fading).student_nll(relative[:, frame])) * both).sum()
            # After a gap, both filters start anew.
            velocity = velocity.observed(step, own.jitter).widened(own.acceleration)
            velocity = Gaussian(
                velocity.mean * both[:, None], velocity.variance.where(both[:, None], noises.speed[:, frame])
            )
            level = level.observed(relative[:, frame], own.fading)
            level = Gaussian(
                level.mean.where(both, relative[:, frame]),
                level.variance.where(both, noises.fading[:, frame]),
            )
        return total / valid.sum().clamp_min(1)

    def _clutter_nll(self, wave: Wave, amplitude: Tensor, clutter: Tensor) -> Tensor:
        """What a beam near the user receives of the residual is taken as complex Gaussian."""
        offsets = _PROBE_OFFSET * torch.randn_like(wave.frequencies) / linalg.vector(self.shape, amplitude)
        beams = response(self.shape, -wave.frequencies - offsets)
        power = linalg.energy((wave.residual @ beams[..., None])[..., 0]) / amplitude.square()
        return clutter.log() + power / clutter

    @torch.no_grad()
    def _keep(self, examples: Tensor) -> None:
        """A few frames of each batch, so that the prior holds many tracks."""
        examples = examples[torch.randperm(len(examples), device=examples.device)[: _EXAMPLES // 128]]
        places = (self.seen + torch.arange(len(examples), device=examples.device)) % _EXAMPLES
        self.examples[places] = examples.to(self.examples.dtype)
        self.seen += len(examples)
