"""The channels of Jiang, Cheng and Yu, "Learning to Reflect and to Beamform" (IEEE JSAC 2021)."""

import math

import torch
from torch import Tensor

from ..numerics.draws import Streams
from ..numerics.dtypes import to_complex
from ..numerics.linalg import cis
from ..physics.arrays import kron_rows
from ..physics.channel import DenseChannel, real_dtype
from ..physics.system import System
from .rician import RicianHops

_TX_M = (100.0, -100.0, 0.0)
_USERS_M = (5.0, -35.0, -20.0), (35.0, 35.0, -20.0)  # opposite corners
_DIRECT_LOSS_DB, _HOP_LOSS_DB = (32.6, 36.7), (30.0, 22.0)  # at 1 m, and per decade of distance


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
        low, high = place.new_tensor(_USERS_M)
        user, tx = low.lerp(high, place), place.new_tensor([_TX_M])

        def sight(shape: tuple[int, int], toward: Tensor, across: int) -> Tensor:
            pitch = system.irs_pitch if across else (system.spacing, system.spacing)
            cosines = 2 * math.pi * toward / toward.norm(dim=1, keepdim=True)
            steps = (
                torch.arange(n, device=place.device).to(place) * x for n, x in zip(shape, pitch, strict=True)
            )
            return kron_rows(cis(cosines[:, across, None] * next(steps)), cis(cosines[:, 2:] * next(steps)))

        def hop(own: Streams, name: str, line: Tensor, end: Tensor) -> Tensor:
            return self._hop(own, name, line, path_amplitude(end, _HOP_LOSS_DB)).to(kind)

        tr = streams.complex_normal("tr", 1, system.tx_elements) * path_amplitude(user - tx, _DIRECT_LOSS_DB)
        into = sight(system.irs, tx, 1)[..., None] * sight(system.tx, -tx, 0)[:, None]
        ti = streams.once_a_group(lambda first: hop(first, "ti", into, tx))
        ir = hop(streams, "ir", sight(system.irs, user, 1)[:, None], user)
        return DenseChannel(*(x[:, None].to(kind) for x in (tr, ti, ir)))


def path_amplitude(line: Tensor, loss_db: tuple[float, float]) -> Tensor:
    """Return the ``[B, 1, 1]`` amplitude gain over ``[B, axes]`` metres, for a loss at 1 m and per decade."""
    return 10 ** (-(loss_db[0] + loss_db[1] * line.norm(dim=1).log10()) / 20)[:, None, None]
