"""The channels of Sohrabi, Jiang, Cui and Yu, "Active Sensing for Communications by Learning" (JSAC 2022)."""

import math

import torch

from ..numerics.draws import Streams
from ..numerics.dtypes import to_complex
from ..physics.arrays import array_response
from ..physics.channel import DenseChannel, real_dtype
from ..physics.system import System
from .rician import RicianHops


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
        sight = array_response(
            system.irs, azimuth * azimuth.new_tensor([0.5, -0.5]), zenith, system.irs_pitch
        )
        hops = self.k_factor**0.5 * streams.steady().complex_normal("gain", 2, 1) * sight
        hops = (hops + streams.complex_normal("scattered", 2, system.irs_elements)) / (
            1 + self.k_factor
        ) ** 0.5
        into, out = hops.to(to_complex(real_dtype(dtype))).unbind(1)
        return DenseChannel(into.new_zeros(len(into), 1, 1, 1), into[:, None, :, None], out[:, None, None])
