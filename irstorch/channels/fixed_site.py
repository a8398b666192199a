"""The channels of Guo, Liang, Chen and Larsson, "Weighted Sum-Rate Maximization for RIS" (IEEE TWC 2020)."""

import math

import torch
from torch import Tensor

from ..numerics import checks
from ..numerics.draws import Streams
from ..numerics.dtypes import to_complex
from ..physics.arrays import array_response
from ..physics.channel import DenseChannel, real_dtype
from ..physics.system import System
from .rician import RicianHops
from .rician_site import path_amplitude

_IRS_M = (200.0, 0.0)  # the TX is at the origin
_USERS_M = ((205.65, 34.48), (193.47, 30.24), (198.30, 22.40), (207.00, 24.28))
# In radians from broadside: at the TX, into the IRS, and out of it towards each user.
_TX_ANGLE, _IRS_ANGLE, _USER_ANGLES = 0.0281, 0.4303, (0.1846, 0.3511, 0.6505, 0.9965)
_DIRECT_LOSS_DB, _HOP_LOSS_DB = (32.6, 36.7), (35.6, 22.0)  # at 1 m, and per decade of distance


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
        irs, user, angles = (tr.real.new_tensor(x) for x in ([_IRS_M], _USERS_M, _USER_ANGLES))

        def sight(
            shape: tuple[int, int], angle: Tensor | float, pitch: float | tuple[float, float]
        ) -> Tensor:
            azimuth = torch.as_tensor(angle).to(irs).view(-1)
            return array_response(shape, azimuth, torch.full_like(azimuth, math.pi / 2), pitch)

        def hop(own: Streams, name: str, line: Tensor, end: Tensor) -> Tensor:
            return self._hop(own, name, line, path_amplitude(end, _HOP_LOSS_DB))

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
