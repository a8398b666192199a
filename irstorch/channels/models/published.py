"""The channels of the papers behind three benchmark tasks.

``TwoHop`` is from Sohrabi, Jiang, Cui and Yu, "Active Sensing for Communications by Learning" (JSAC 2022).
``RicianSite`` is from Jiang, Cheng and Yu, "Learning to Reflect and to Beamform" (JSAC 2021). ``FixedSite``
is from Guo, Liang, Chen and Larsson, "Weighted Sum-Rate Maximization for RIS" (IEEE TWC 2020).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import Streams, checks, cis, to_complex, vector
from ...physics import DenseChannel, System, array_response, kron_rows, real_dtype
from .base import ChannelModel


@dataclass(frozen=True)
class RicianHops(ChannelModel):
    """The base class of the published models, whose two hops have one Rician factor."""

    k_factor: float = 10.0

    def __post_init__(self) -> None:
        checks.number("k_factor", self.k_factor, 0)

    def _hop(self, streams: Streams, name: str, sight: Tensor, amplitude: Tensor) -> Tensor:
        """Return Rician fading about a line of sight whose entries have modulus one."""
        mixed = streams.complex_normal(name, *sight.shape[1:]).add_(self.k_factor**0.5 * sight)
        return mixed.mul_(amplitude / (1 + self.k_factor) ** 0.5)


class TwoHop(RicianHops):
    """Draws narrowband Rician channels via the IRS, with one antenna at each end and no direct link.

    This is the setting of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022). The TX-IRS and IRS-RX links are each::

        sqrt(K / (K + 1)) g a + sqrt(1 / (K + 1)) n

    Here ``g`` and the entries of ``n`` are ``CN(0, 1)``, and ``a`` is the IRS array response. Its zenith is
    uniform on ``(0, pi)``. Its azimuth is uniform on ``(0, pi / 2)`` for the TX-IRS link, and on
    ``(-pi / 2, 0)`` for the IRS-RX link. There is no path loss. The result is a :class:`DenseChannel`. Config
    name: ``data=two_hop``, with ``system=two_hop``.

    Attributes:
        k_factor: The Rician K-factor ``K`` of both links, linear.
    """

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> DenseChannel:
        if system is None or system.tx_elements * system.rx_elements * system.subcarriers > 1:
            raise ValueError(
                "two-hop channels need a narrowband system with one antenna at each end: system=two_hop"
            )
        azimuth, zenith = (math.pi * streams.uniform("angles", 2, 2)).unbind(1)
        sight = array_response(system.irs, azimuth * vector((0.5, -0.5), azimuth), zenith, system.irs_pitch)
        hops = self.k_factor**0.5 * streams.steady().complex_normal("gain", 2, 1) * sight
        hops = (hops + streams.complex_normal("scattered", 2, system.irs_elements)) / (
            1 + self.k_factor
        ) ** 0.5
        into, out = hops.to(to_complex(real_dtype(dtype))).unbind(1)
        return DenseChannel(into.new_zeros(len(into), 1, 1, 1), into[:, None, :, None], out[:, None, None])


_TX_M = (100.0, -100.0, 0.0)
_CORNERS_M = (5.0, -35.0, -20.0), (35.0, 35.0, -20.0)  # opposite corners
# Path losses at 1 m, and per decade of distance.
_DIRECT_LOSS_DB, _JIANG_HOP_LOSS_DB, _GUO_HOP_LOSS_DB = (32.6, 36.7), (30.0, 22.0), (35.6, 22.0)


class RicianSite(RicianHops):
    """Draws narrowband Rician channels of single-antenna users at random positions below an IRS.

    This is the setting of Jiang, Cheng and Yu (IEEE JSAC 2021). The IRS lies in the y-z plane at the origin.
    The TX is at (100, -100, 0) m, with its rows along x. Users are uniform on x from 5 to 35 m and y from -35
    to 35 m, at z = -20 m. For a distance of ``d`` metres, the path loss in dB is::

        direct link:     32.6 + 36.7 log10(d)
        each IRS link:   30 + 22 log10(d)

    The direct link is Rayleigh fading. The two IRS links are Rician, and their line-of-sight parts have no
    random phase. The result is a :class:`DenseChannel`. Config name: ``data=rician_site``, with
    ``system=rician_site``.

    Attributes:
        k_factor: The Rician K-factor of the two IRS links, linear.
    """

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> DenseChannel:
        if system is None or system.rx_elements * system.subcarriers > 1:
            raise ValueError(
                "these channels need a narrowband system with single-antenna users: system=rician_site"
            )
        place, kind = streams.uniform("user", 3), to_complex(real_dtype(dtype))
        low, high = vector(_CORNERS_M, place)
        user, tx = low.lerp(high, place), vector((_TX_M,), place)

        def sight(shape: tuple[int, int], toward: Tensor, across: int) -> Tensor:
            pitch = system.irs_pitch if across else (system.spacing, system.spacing)
            cosines = 2 * math.pi * toward / toward.norm(dim=1, keepdim=True)
            steps = (
                torch.arange(n, device=place.device).to(place) * x for n, x in zip(shape, pitch, strict=True)
            )
            return kron_rows(cis(cosines[:, across, None] * next(steps)), cis(cosines[:, 2:] * next(steps)))

        def hop(own: Streams, name: str, line: Tensor, end: Tensor) -> Tensor:
            return self._hop(own, name, line, path_amplitude(end, _JIANG_HOP_LOSS_DB)).to(kind)

        tr = streams.complex_normal("tr", 1, system.tx_elements) * path_amplitude(user - tx, _DIRECT_LOSS_DB)
        into = sight(system.irs, tx, 1)[..., None] * sight(system.tx, -tx, 0)[:, None]
        ti = streams.once_a_group(lambda first: hop(first, "ti", into, tx))
        ir = hop(streams, "ir", sight(system.irs, user, 1)[:, None], user)
        return DenseChannel(*(x[:, None].to(kind) for x in (tr, ti, ir)))


def path_amplitude(line: Tensor, loss_db: tuple[float, float]) -> Tensor:
    """Return the ``[B, 1, 1]`` amplitude gain over ``[B, axes]`` metres, for a loss at 1 m and per decade."""
    return 10 ** (-(loss_db[0] + loss_db[1] * line.norm(dim=1).log10()) / 20)[:, None, None]


_IRS_M = (200.0, 0.0)  # the TX is at the origin
_USERS_M = ((205.65, 34.48), (193.47, 30.24), (198.30, 22.40), (207.00, 24.28))
# In radians from broadside: at the TX, into the IRS, and out of it towards each user.
_TX_ANGLE, _IRS_ANGLE, _USER_ANGLES = 0.0281, 0.4303, (0.1846, 0.3511, 0.6505, 0.9965)


class FixedSite(RicianHops):
    """Draws narrowband channels of four fixed single-antenna users near an IRS that is 200 m from the TX.

    This is the setting of Guo, Liang, Chen and Larsson (IEEE TWC 2020). The direct link is Rayleigh fading,
    and the TX-IRS and IRS-RX links are Rician. For a distance of ``d`` metres, the path loss in dB is::

        direct link:     32.6 + 36.7 log10(d)
        each IRS link:   35.6 + 22 log10(d)

    Only the fading changes from group to group. Give a source ``users=4``, or fewer for only the first users;
    ``sample`` returns the four users in turn. The result is a :class:`DenseChannel`. Config name:
    ``data=fixed_site``, with ``system=fixed_site``.

    Attributes:
        k_factor: The Rician K-factor of the two IRS links, linear.
    """

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> DenseChannel:
        if system is None or system.rx_elements * system.subcarriers > 1:
            raise ValueError(
                "these channels need a narrowband system with single-antenna users: system=fixed_site"
            )
        users = checks.integer("users", streams.users or len(_USERS_M), 1, len(_USERS_M))
        member = torch.arange(len(streams), device=streams.device) % users
        tr = streams.complex_normal("tr", 1, system.tx_elements)
        irs, user, angles = (vector(x, tr.real) for x in ((_IRS_M,), _USERS_M, _USER_ANGLES))

        def sight(
            shape: tuple[int, int], angle: Tensor | float, pitch: float | tuple[float, float]
        ) -> Tensor:
            azimuth = angle.view(-1) if isinstance(angle, Tensor) else vector((angle,), irs)
            return array_response(shape, azimuth, torch.full_like(azimuth, math.pi / 2), pitch)

        def hop(own: Streams, name: str, line: Tensor, end: Tensor) -> Tensor:
            return self._hop(own, name, line, path_amplitude(end, _GUO_HOP_LOSS_DB))

        arriving = sight(system.irs, _IRS_ANGLE, system.irs_pitch)
        leaving = sight(system.tx, _TX_ANGLE, system.spacing)
        ti = streams.once_a_group(lambda first: hop(first, "ti", arriving[..., None] * leaving.conj(), irs))
        ir = hop(
            streams,
            "ir",
            sight(system.irs, angles[member], system.irs_pitch).conj()[:, None],
            user[member] - irs,
        )
        links = tr * path_amplitude(user[member], _DIRECT_LOSS_DB), ti, ir
        return DenseChannel(*(x[:, None].to(to_complex(real_dtype(dtype))) for x in links))
