"""A bound channel that works on paths and never forms a matrix of the IRS's size.

With ``C = A_t^IR^H diag(irs) A_r^TI``, the total channel is ``A_r G[k] A_t^H``. ``G[k]`` is block
diagonal: the direct gains, and ``G_IR[k] C G_TI[k]``.
"""

from copy import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import (
    accelerated,
    block_product,
    derived,
    kernels_serve,
    left_product,
    linalg,
    padded,
    right_product,
    times,
    to_complex,
    to_real,
)
from ..propagation.channel import Channel, map_links, map_tensors, with_facing_pattern
from ..propagation.hops import has_pattern, patterned
from ..propagation.paths import (
    ARRIVAL,
    DEPARTURE,
    Paths,
    Spacing,
    kron_rows,
    response_factors,
    subcarrier_gains,
)
from ..system import System
from .factors import Core, SteeringAperture
from .single_user import BoundChannel, TotalChannel


class _Factors(NamedTuple):
    """What PyTorch's path works from.

    Attributes:
        gains: ``[B, L, K]`` for each link, scaled.
        incoming, outgoing: Horizontal and vertical factors of the responses at the IRS. The outgoing ones are
            conjugated.
    """

    tx: SteeringAperture
    rx: SteeringAperture
    gains: tuple[Tensor, Tensor, Tensor]
    incoming: tuple[Tensor, Tensor]
    outgoing: tuple[Tensor, Tensor]


class BoundPaths(BoundChannel):
    has_paths = True
    channel: Channel

    def __init__(self, channel: Channel, system: System, is_brief: bool = False) -> None:
        real = torch.promote_types(to_real(channel.tr.gain.dtype), torch.float32)
        self.channel = map_links(channel, lambda _, paths: _prepared(paths, real))
        if type(self) is BoundPaths and kernels_serve(self.channel, system):
            self.bind_for_kernels(self.channel, system, is_brief)
            self.suits_kernels = True
        else:
            super().__init__(system, self.channel.tr.gain)
            self._factors = self._make_factors()

    @accelerated
    def bind_for_kernels(self, channel: Channel, system: System, is_brief: bool) -> Self:
        """Kernels read the paths later, so hold a copy, unless the caller has no chance to change them."""
        if not is_brief:
            self.channel = map_tensors(channel, lambda x: x.clone(memory_format=torch.contiguous_format))
        BoundChannel.__init__(self, system, channel.tr.gain)
        return self

    @property
    def with_pattern(self) -> Channel:
        """The paths with the elements' pattern in their gains."""
        if not has_pattern(self.system):
            return self.channel
        facing = with_facing_pattern(self.channel, self.system)
        return map_links(facing, lambda link, paths: patterned(paths, link, self.system))

    @property
    def steering(self) -> tuple[SteeringAperture, SteeringAperture]:
        """The paths' plane responses at the TX and at the RX, on the carrier."""
        return self._factors.tx, self._factors.rx

    @derived
    def _factors(self) -> _Factors:
        return self._make_factors()

    @property
    def tx_aperture(self) -> SteeringAperture:  # type: ignore[override]
        return self._factors.tx

    @property
    def rx_aperture(self) -> SteeringAperture:  # type: ignore[override]
        return self._factors.rx

    def _make_factors(self) -> _Factors:
        system, (tr, ti, ir) = self.system, self.with_pattern

        direct, into, out = (
            subcarrier_gains(paths.gain * scale, paths.delay, system.subcarriers, system.bandwidth_hz)
            for paths, scale in ((tr, self.gain_scale[:, None]), (ti, self.gain_scale[:, None]), (ir, 1.0))
        )
        # The paths at the TX, at the RX and at the IRS. A negative spacing conjugates the responses.
        ends: Any = tr[DEPARTURE], ti[DEPARTURE], tr[ARRIVAL], ir[ARRIVAL], ti[ARRIVAL], ir[DEPARTURE]
        counts = [a.shape[1] + b.shape[1] for a, b in ((direct, into), (direct, out), (into, out))]
        azimuths, zeniths = (torch.cat(angles, 1).split(counts, 1) for angles in zip(*ends, strict=True))
        spacings: list[Spacing] = [-system.spacing, -system.spacing, system.irs_pitch]
        shapes = system.tx, system.rx, system.irs
        tx, rx, irs = map(response_factors, shapes, azimuths, zeniths, spacings)
        incoming, outgoing = zip(*(side.split([into.shape[1], out.shape[1]], 1) for side in irs), strict=True)
        return _Factors(
            SteeringAperture(tx, (direct, into)),
            SteeringAperture(rx, (direct, out)),
            (direct, into, out),
            incoming,
            (outgoing[0].conj().resolve_conj(), outgoing[1].conj().resolve_conj()),
        )

    @accelerated
    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        horizontal, vertical, strength = self._pair_factors(count)
        system = self.system
        snr = (strength * system.irs_elements).square() * (system.tx_elements * system.rx_elements)
        pairs = kron_rows(horizontal, vertical)
        return padded(pairs.mT, count, 1).mT, padded(snr, count)

    def direct_snr(self) -> Tensor:
        return linalg.energy(self.channel.tr.gain * self.gain_scale[:, None]) * (
            self.system.tx_elements * self.system.rx_elements
        )

    def incident(self, precoder: Tensor) -> Tensor:
        tr, ti, _ = self._factors.gains
        weights = self.tx_aperture.project(precoder)[:, tr.shape[1] :, None] * ti[..., None]
        return left_product(self._at_surface[1].mT, weights).transpose(1, 2)

    def outgoing(self, combiner: Tensor) -> Tensor:
        tr, _, ir = self._factors.gains
        weights = self.rx_aperture.project(combiner)[:, None, tr.shape[1] :].mH * ir.mT[:, :, None]
        return right_product(weights, self._at_surface[0])

    def with_reflection(self, factor: Tensor) -> Self:
        other, ir = copy(self), self.channel.ir
        other.channel = self.channel._replace(ir=ir._replace(gain=ir.gain * factor))
        tr, ti, out = self._factors.gains
        other._factors = self._factors._replace(gains=(tr, ti, out * factor))
        other.suits_kernels = self.suits_kernels and kernels_serve(other.channel, self.system)
        return other

    def aligned(self) -> TotalChannel:
        if self.has_kernels() or self.system.surface is not None:
            return super().aligned()
        # These coefficients are a Kronecker product, so each side of the IRS couples on its own.
        sides = self._pair_factors(1)[:2]
        horizontal, vertical = (
            (out * side) @ into.mT
            for out, side, into in zip(self._factors.outgoing, sides, self._factors.incoming, strict=True)
        )
        return TotalChannel(self, kron_rows(*sides)[:, 0], _BlockCore(self, horizontal * vertical))

    def beam_powers(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        """``|H[k] a_t|^2`` and ``|H[k]^H a_r|^2`` for each path's response, as ``[B, K, L]``."""
        tx_gram, rx_gram = self.tx_aperture.gram.detach(), self.rx_aperture.gram.detach()
        core = total.core.matrix().detach()
        sent, adjoint = right_product(core, tx_gram), left_product(rx_gram, core)
        both = torch.view_as_real(left_product(rx_gram, sent))
        tx_power = times(torch.view_as_real(sent), both).sum(1)
        return tx_power[..., 0] + tx_power[..., 1], times(torch.view_as_real(adjoint), both).sum((3, 4)).mT

    def _pair_factors(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        _, ti, ir = self.with_pattern
        found = min(count, ti.gain.shape[1], ir.gain.shape[1])
        (into_gain, into), (out_gain, out) = (paths.gain.detach().abs().topk(found) for paths in (ti, ir))
        strength = into_gain * self.gain_scale[:, None] * out_gain
        # A pair with padding in it must not depend on the padding's angles.
        padding, rows = strength[..., None] == 0, linalg.numbers(self.samples, out)[:, None]
        horizontal, vertical = (
            (a[rows, out] * b[rows, into]).conj().masked_fill(padding, 1)
            for a, b in zip(self._factors.outgoing, self._factors.incoming, strict=True)
        )
        return horizontal.resolve_conj(), vertical.resolve_conj(), strength

    @derived
    def _horizontal_pairs(self) -> Tensor:
        """Row (m, j) couples TI path j to IR path m along the horizontal side of the IRS."""
        return (self._factors.outgoing[0][:, :, None] * self._factors.incoming[0][:, None]).flatten(1, 2)

    def _core(self, irs: Tensor) -> Core:
        outgoing, incoming = self._factors.outgoing[1], self._factors.incoming[1]
        columns = (self._horizontal_pairs @ irs.unflatten(1, self.system.irs)).unflatten(
            1, (-1, incoming.shape[1])
        )
        return _BlockCore(self, (times(columns, incoming[:, None]) @ outgoing[..., None])[..., 0])

    @derived
    def _at_surface(self) -> tuple[Tensor, Tensor]:
        """The outgoing and the incoming paths' ``[B, L, M]`` responses."""
        return kron_rows(*self._factors.outgoing), kron_rows(*self._factors.incoming)

    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        outgoing, incoming = self._at_surface
        return self._matrix((outgoing @ block_product(blocks, incoming.mT))[:, :, None])

    def _matrix_under(self, response: Tensor) -> Tensor:
        outgoing, incoming = self._at_surface
        pairs = (outgoing[:, :, None] * incoming[:, None]).flatten(1, 2)
        return self._matrix((pairs @ response.mT).unflatten(1, (outgoing.shape[1], -1)).mT)

    def _matrix(self, coupling: Tensor) -> Tensor:
        """``Core.matrix``, from ``C`` as ``[B, outgoing paths, K or 1, incoming paths]``."""
        tr, ti, ir = self._factors.gains
        direct = tr[..., None] * linalg.eye(tr.shape[1], tr.shape[1] + ti.shape[1], tr)[:, None]
        reflected = (coupling * ti.mT.contiguous()[:, None]) * ir[..., None]
        return torch.cat([direct, pad(reflected, (tr.shape[1], 0))], 1)

    def _irs_adjoint(self, coupling: Tensor) -> Tensor:
        """The transpose of the map from ``irs`` to ``C``."""
        columns = times(
            coupling[..., None] * self._factors.outgoing[1][:, :, None], self._factors.incoming[1][:, None]
        )
        return (self._horizontal_pairs.mT @ columns.flatten(1, 2)).flatten(1)


class _BlockCore(Core):
    def __init__(self, bound: BoundPaths, coupling: Tensor) -> None:
        self._bound, self._coupling = bound, coupling

    def matrix(self) -> Tensor:
        return self._bound._matrix(self._coupling[:, :, None])

    def apply(self, weights: Tensor) -> Tensor:
        tr, ti, ir = (gains[:, :, None] for gains in self._bound._factors.gains)
        direct, incoming = weights.resolve_conj()[..., None].split([tr.shape[1], ti.shape[1]], 1)
        return torch.cat([tr * direct, ir * left_product(self._coupling, ti * incoming)], 1)

    def adjoint(self, weights: Tensor) -> Tensor:
        return self._back(weights)[1]

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        tr, ti, _ = self._bound._factors.gains
        outgoing, back = self._back(gradient)
        coupling = outgoing.flatten(2) @ (ti[:, :, None] * weights[:, tr.shape[1] :, :, None]).flatten(2).mT
        return self._bound._irs_adjoint(coupling).conj(), back

    def _back(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The conjugate of what reaches the IRS on the way back, and the adjoint itself."""
        tr, ti, ir = (gains[:, :, None] for gains in self._bound._factors.gains)
        direct, outgoing = gradient.conj().resolve_conj().split([tr.shape[1], ir.shape[1]], 1)
        outgoing = ir * outgoing
        back = torch.cat([tr * direct, ti * left_product(self._coupling.mT, outgoing)], 1)
        return outgoing, back.sum(3).conj()


def _prepared(paths: Paths, real: torch.dtype) -> Paths:
    """One link at the precision ``real``, with at least one path."""
    rest = (None if part is None else part.to(real) for part in paths[1:])
    paths = type(paths)(paths.gain.to(to_complex(real)), *rest)  # type: ignore[arg-type]
    return paths if paths.gain.shape[1] else map_tensors(paths, lambda x: x.new_zeros(len(x), 1))
