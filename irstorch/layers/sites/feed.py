"""The part of a site's cascaded channel that is the same for all users."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ...numerics import cis, leading_eigen, linalg, over_largest
from ...physics import Channels, System, as_matrices
from ...pilots import Wave, response, strongest_wave

_LEAST_RATE = 0.01  # of the running means, which so cover about a hundred batches


class SiteFeed(nn.Module):
    """The TX beam that illuminates the IRS, and the phases by which its field there is no plane wave.

    Both are running means over the training channels. Where the TX-IRS link differs from user to user, those
    phases average to zero.

    Attributes:
        covariance: ``[Nt, Nt, 2]``, the mean of ``H_ti^H H_ti``, each at unit energy.
        field: ``[M, 2]``, the mean of each cascade over its strongest plane wave.
    """

    covariance: Tensor
    field: Tensor
    batches: Tensor

    def __init__(self, antennas: int, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("covariance", torch.view_as_real(torch.ones(antennas, antennas) + 0j))
        self.register_buffer("field", torch.view_as_real(torch.ones(shape).flatten() + 0j))
        self.register_buffer("batches", torch.zeros(()))

    def beam_phases(self) -> Tensor:
        """``[Nt, 1]``, of the covariance's leading eigenvector."""
        vector = leading_eigen(torch.view_as_complex(self.covariance)[None], 1)[1][0]
        return linalg.angle(vector * vector[:1].conj())

    def irs_phases(self) -> Tensor:
        """``[M]``, which an IRS adds to its own to undo those of the field."""
        return -linalg.angle(torch.view_as_complex(self.field))

    @torch.no_grad()
    def wave_of(self, channel: Channels, system: System) -> Wave:
        """Return the strongest plane wave of each user's cascaded channel. In training mode, learn too."""
        _, ti, ir = as_matrices(channel, replace(system, power_dbm=0.0))
        if self.training:
            self.batches += 1
            rows = linalg.normalized(_unit_scale(ti).flatten(1)).view(-1, ti.shape[3])
            self._average(self.covariance, rows.mH @ rows / len(ti))
        beam = cis(self.beam_phases().to(ti.real.dtype)) * ti.shape[3] ** -0.5
        undone = cis(self.irs_phases().to(ti.real.dtype))
        cascade = (ir * ((ti @ beam).mT * undone)).flatten(1, 2)
        wave = strongest_wave(_unit_scale(cascade), self.shape)
        if self.training:
            backwards = response(self.shape, -wave.frequencies)
            matched = (wave.gains.conj()[:, None] @ wave.residual)[:, 0] * backwards
            self._average(self.field, (linalg.energy(wave.gains)[:, None] + matched).mean(0) * undone.conj())
        size = cascade.abs().flatten(1).amax(1)
        return Wave(wave.frequencies, wave.gains * size[:, None], wave.residual * size[:, None, None])

    def _average(self, mean: Tensor, value: Tensor) -> None:
        rate = self.batches.reciprocal().clamp_min(_LEAST_RATE)
        mean.lerp_(torch.view_as_real(value.resolve_conj()).to(mean.dtype), rate)


def _unit_scale(values: Tensor) -> Tensor:
    """Each sample over its largest entry, since the square of a gain may underflow."""
    return over_largest(values, tuple(range(1, values.ndim)), 1e-30)
