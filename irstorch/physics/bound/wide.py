"""A bound channel of paths under beam squint or with spherical wavefronts, whose responses do not factor.

H[k] = H_tr[k] + out.antennas[k]^T out.surface[k] diag(irs) into.surface[k]^T into.antennas[k]
"""

import math
from typing import NamedTuple, Self

from torch import Tensor

from ...numerics import abs2, block_product, cis, derived, linalg, padded, right_product, take_rows
from ..propagation.channel import Channel, map_links, with_facing_pattern
from ..propagation.hops import Hop, element_places, fields_of, matrices_of, slopes_of
from ..propagation.paths import SphericalPaths, planar
from ..system import System, squints
from .factors import Aperture, Core, MatrixCore
from .on_paths import BoundPaths
from .single_user import TotalChannel

# The shares of the band over which a start spreads its focus. The wider suits a high SNR.
_SPREADS = (0.5, 0.9)


class _Links(NamedTuple):
    tr: Tensor
    into: Hop
    out: Hop


class BoundWide(BoundPaths):
    tx_aperture = rx_aperture = Aperture()  # type: ignore[assignment]

    @derived
    def _links(self) -> _Links:
        (tr, ti, ir), scale = with_facing_pattern(self.channel, self.system), self.gain_scale[:, None]
        return _Links(
            matrices_of(tr._replace(gain=tr.gain * scale), "tr", self.system),
            Hop.of(ti._replace(gain=ti.gain * scale), "ti", self.system),
            Hop.of(ir, "ir", self.system),
        )

    def changed(self, **hardware: object) -> Self:
        _ = self._links  # made first, so that the two share them
        return super().changed(**hardware)

    def planar(self) -> BoundPaths:
        return BoundPaths(map_links(self.channel, lambda _, paths: planar(paths)), self.system)

    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        """They focus on the true wavefronts, in the middle of the band."""
        system, (into, out) = self.system, self._fields
        found = min(count, into.shape[1], out.shape[1])
        into, out = (take_rows(x, linalg.energy(x).topk(found).indices) for x in (into, out))
        pairs = (into * out).conj()
        snr = pairs.abs().sum(2).square() * (system.tx_elements * system.rx_elements)
        pairs = cis(linalg.angle(pairs.sgn() * pairs[..., :1].sgn().conj()))
        return padded(pairs.mT, count, 1).mT, padded(snr, count)

    @derived
    def _fields(self) -> tuple[Tensor, Tensor]:
        _, ti, ir = with_facing_pattern(self.channel, self.system)
        into = fields_of(ti, "ti", self.system) * self.gain_scale[:, None, None]
        return into.detach(), fields_of(ir, "ir", self.system).detach()

    def focusing_phases(self) -> list[Tensor]:
        """The focus; all paths in phase between its beams; and under squint, a focus spread by a chirp."""
        system, focus = self.system, linalg.angle(self.strongest_pairs(1)[0][:, 0])
        strongest = [linalg.energy(x).argmax(1, keepdim=True) for x in self._fields]
        fixed = [focus, self._in_phase(strongest).detach()]
        if not squints(system):
            return fixed
        into, out = (
            take_rows(slopes_of(paths, link, system).detach(), index)
            for link, paths, index in zip(("ti", "ir"), self.channel[1:], strongest, strict=True)
        )
        lengths = ((into + out) @ element_places(system.irs, system.irs_pitch, focus).T)[:, 0]
        lengths = lengths - lengths.mean(1, keepdim=True)
        band = system.frequencies_hz[-1] / system.carrier_hz - 1
        chirp = math.pi * band * lengths.square() / (2 * lengths.amax(1, keepdim=True) + 1e-9)
        return [*fixed, *(focus + spread * chirp for spread in _SPREADS)]

    def _in_phase(self, strongest: list[Tensor]) -> Tensor:
        """The best phases for one stream on the middle subcarrier, between beams along these two paths."""
        direct, middle = self.channel.tr.gain.shape[1], self.system.subcarriers // 2
        tx, rx = (
            end.responses(direct + index).mT for end, index in zip(self.steering, strongest, strict=True)
        )
        cascade = self.incident(tx)[:, middle, :, 0].sgn() * self.outgoing(rx)[:, middle, 0].sgn()
        return linalg.angle(rx.mH @ self._links.tr[:, middle] @ tx)[:, 0] - linalg.angle(cascade)

    def incident(self, precoder: Tensor) -> Tensor:
        into = self._links.into
        return _spread(into.surface, right_product(into.antennas, precoder)).mT

    def outgoing(self, combiner: Tensor) -> Tensor:
        out = self._links.out
        return _spread(out.surface, right_product(out.antennas, combiner.conj()))

    def with_reflection(self, factor: Tensor) -> Self:
        links, other = self._links, super().with_reflection(factor)
        other._links = links._replace(out=links.out._replace(antennas=links.out.antennas * factor))
        vars(other).pop("_fields", None)
        return other

    def aligned(self) -> TotalChannel:
        return super(BoundPaths, self).aligned()

    def beam_powers(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        matrix = total.core.matrix().detach().transpose(1, 2)
        tx, rx = (aperture.responses().detach().mT for aperture in self.steering)
        sent, adjoint = right_product(matrix, tx), right_product(matrix.mH, rx)
        return abs2(sent).sum(2), abs2(adjoint).sum(2)

    def _core(self, irs: Tensor) -> Core:
        return _WideCore(self._matrix_under(irs[:, None]), self._links)

    def _matrix_under(self, response: Tensor) -> Tensor:
        return self._around(self._links.out.surface * response[:, :, None])

    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        surface = self._links.out.surface
        return self._around(block_product(blocks.mT, surface.flatten(1, 2).mT).mT.reshape(surface.shape))

    def _around(self, scattered: Tensor) -> Tensor:
        tr, into, out = self._links
        return (
            (tr + out.antennas.mT @ (scattered @ into.surface.mT) @ into.antennas)
            .transpose(1, 2)
            .contiguous()
        )


class _WideCore(MatrixCore):
    def __init__(self, matrix: Tensor, links: _Links) -> None:
        super().__init__(matrix)
        self._links = links

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        _, into, out = self._links
        sent = right_product(into.antennas, weights)
        adjoint = out.antennas @ gradient.movedim(3, 1).conj()
        if into.surface.shape[1] == 1:  # the subcarriers add up before they meet the elements
            products = ((adjoint @ sent.mT).sum(1, keepdim=True) @ into.surface) * out.surface
        else:
            products = _spread(into.surface, sent) * _spread(out.surface, adjoint)
        return products.sum((1, 2)).conj(), self.adjoint(gradient)


def _spread(surface: Tensor, weights: Tensor) -> Tensor:
    """``[B, K, rows, n]`` weights to ``[B, K, n, M]`` fields."""
    return weights.mT @ surface if surface.shape[1] > 1 else right_product(weights.mT, surface[:, 0])


def is_wide(channel: Channel, system: System) -> bool:
    return squints(system) or any(isinstance(x, SphericalPaths) for x in channel)


def wide_values(channel: Channel, system: System) -> int:
    """About how many complex values one channel takes."""
    into, out = (
        paths.gain.shape[-1] + antennas * isinstance(paths, SphericalPaths)
        for paths, antennas in ((channel.ti, system.tx_elements), (channel.ir, system.rx_elements))
    )
    each = system.irs_elements * (into + 2 * out) * (system.subcarriers if squints(system) else 1)
    return (
        each
        + 4 * system.irs_elements * into
        + 4 * system.subcarriers * (system.tx_elements + out) * (system.rx_elements + into)
    )
