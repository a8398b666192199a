"""Rician and Rayleigh fading."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ...numerics import Streams, checks, cis, require_memory, to_complex
from ...physics import LINKS, DenseChannel, System, array_response, link_arrays, link_spacings, real_dtype
from .base import ChannelModel


@dataclass(frozen=True)
class Rician(ChannelModel):
    """Draws channel matrices with Rician or Rayleigh fading.

    Each link is::

        H = 10**(-path_loss_db / 20) * (sqrt(K / (K + 1)) * H_los + sqrt(1 / (K + 1)) * H_nlos)

    The line-of-sight part ``H_los`` is ``a(aoa) a(aod)^H`` with a uniform phase. Each sample has its own
    azimuths, uniform on ``(-pi / 2, pi / 2)``, and zeniths, uniform on ``(0, pi)``. The entries of the
    scattered part ``H_nlos`` are ``CN(0, 1)``. The result is a :class:`DenseChannel`. Config name:
    ``data=rician``.

    Attributes:
        k_factor: The Rician K-factor ``K``, linear, for all links or as (tr, ti, ir). Zero is Rayleigh
            fading.
        path_loss_db: The path loss, for all links or as (tr, ti, ir). At zero every entry has unit mean
            power, so set the link budget with ``System(snr_db=...)``.
        irs_correlation: The spatial correlation of the scattered part across the IRS. A number ``r`` from 0
            to 1 gives the exponential model ``r ** (columns apart + rows apart)``, and ``"isotropic"`` gives
            ``sinc(2 * distance in wavelengths)``.
        taps: The number of equal-power delay taps of the scattered part in OFDM. At most one tap for each
            subcarrier is used.
    """

    k_factor: float | tuple[float, float, float] = 3.0
    path_loss_db: float | tuple[float, float, float] = 0.0
    irs_correlation: float | str = 0.0
    taps: int = 4

    def __post_init__(self) -> None:
        for name, low in (("k_factor", 0), ("path_loss_db", -100)):
            values = checks.per_link(name, getattr(self, name), low)
            object.__setattr__(self, name, values[0] if len(set(values)) == 1 else values)
        if not isinstance(self.irs_correlation, str):
            checks.number("irs_correlation", self.irs_correlation, 0, 1)
        elif self.irs_correlation != "isotropic":
            raise ValueError(
                f"irs_correlation must be from 0 to 1, or isotropic; got {self.irs_correlation!r}"
            )
        checks.integer("taps", self.taps)

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> DenseChannel:
        if not isinstance(system, System):
            raise ValueError(
                "Rician matrices have the sizes of a System: call sample(count, system, generator), or "
                "SyntheticChannels(Rician(), system=system)"
            )
        entries = sum(math.prod(rows) * math.prod(columns) for rows, columns in link_arrays(system))
        require_memory(48 * len(streams.states) * system.subcarriers * entries, "drawing these matrices")
        tr, ti, ir = (partial(self._link, link=link, system=system, dtype=dtype) for link in LINKS)
        return DenseChannel(tr(streams), streams.once_a_group(ti), ir(streams))

    def _link(self, streams: Streams, link: str, system: System, dtype: torch.dtype) -> Tensor:
        index = LINKS.index(link)
        factor, loss_db = (checks.per_link("", x)[index] for x in (self.k_factor, self.path_loss_db))
        arrays = link_arrays(system)[index]
        matrix = self._scattered(streams, link, arrays, system)
        if factor:
            matrix = matrix + math.sqrt(factor) * _line_of_sight(streams, link, arrays, system)
        return (matrix * (10 ** (-loss_db / 20) / math.sqrt(1 + factor))).to(to_complex(real_dtype(dtype)))

    def _scattered(
        self, streams: Streams, link: str, arrays: tuple[tuple[int, int], ...], system: System
    ) -> Tensor:
        count = min(self.taps, system.subcarriers)
        taps = streams.complex_normal((link, "scattered"), count, *map(math.prod, arrays))
        if self.irs_correlation and link != "tr":
            root = torch.from_numpy(_correlation_root(system.irs, system.irs_pitch, self.irs_correlation))
            root = root.to(taps, non_blocking=True)
            taps = root @ taps if link == "ti" else taps @ root
        return taps if system.subcarriers == 1 else torch.fft.fft(taps, system.subcarriers, 1) / count**0.5


def _line_of_sight(
    streams: Streams, link: str, arrays: tuple[tuple[int, int], ...], system: System
) -> Tensor:
    phase, *angles = (math.pi * streams.uniform((link, "line of sight"), 5)).unbind(1)
    spacings = link_spacings(system)[LINKS.index(link)]
    rows, columns = (
        array_response(shape, azimuth - math.pi / 2, zenith, spacing)
        for shape, spacing, azimuth, zenith in zip(arrays, spacings, angles[::2], angles[1::2], strict=True)
    )
    return ((cis(2 * phase)[:, None] * rows)[:, :, None] * columns.conj()[:, None])[:, None]


@lru_cache(maxsize=2)  # in NumPy, since a tensor would belong to the mode or transform that it was made in
def _correlation_root(
    shape: tuple[int, int], pitch: tuple[float, float], correlation: float | str
) -> np.ndarray:
    """Return the symmetric square root of the ``[M, M]`` correlation matrix."""
    require_memory(64 * math.prod(shape) ** 2, "the correlation matrix of this IRS")
    grid = np.indices(shape, dtype=float).reshape(2, -1).T
    apart = np.abs(grid[:, None] - grid)
    if isinstance(correlation, str):
        matrix = np.sinc(2 * np.linalg.norm(apart * pitch, axis=2))
    else:
        matrix = correlation ** apart.sum(2)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
