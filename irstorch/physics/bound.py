"""The interface through which stages see a channel, however it is stored."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.acceleration import accelerated, kernels_active
from ..numerics.dtypes import to_complex
from ..numerics.subspaces import live, padded, row_space
from ..numerics.transforms import derived, tracked
from .aperture import Aperture, Beams
from .channel import AnyChannel, map_tensors, tensors_of, tiled
from .core import NO_GRADIENT, Core, MatrixCore
from .design import check_shape
from .sides import user_sides
from .surfaces.base import amplifiers_of, at_carrier, has_scattering, irs_shape, is_plain, on_subcarriers
from .surfaces.trial import scattering_of, varies_with_frequency
from .system import WATT_DBM, System, amplitudes, tiled_system, watts


class BoundToSystem(ABC):
    """What single users and groups have in common, once they are bound."""

    system: System
    is_coupled = False

    @property
    def is_ideal(self) -> bool:
        """Whether the channel is linear in one unit coefficient an element, as the closed forms assume."""
        return self.system.surface is None and not self.is_coupled

    def linearized(self, irs: Tensor | None = None) -> Any:
        """Return the channel without coupling that has this one's value and derivative at ``[B, M]`` ``irs``.

        By default that is at zero, which leaves out ``H_ii``.
        """
        return self

    @abstractmethod
    def changed(self, **hardware: Any) -> Self:
        """The same, under a system with other phase shifters or another surface."""

    def continuous(self) -> Self:
        """The same, under a system whose phase shifters have no grid."""
        return self.changed(irs_bits=None, analog_bits=None)

    def ideal(self) -> Self:
        """The same, under the ideal surface and without coupling."""
        return self.linearized() if self.system.surface is None else self.linearized().changed(surface=None)


class BoundChannel(BoundToSystem):
    """A channel as one system's arrays see it. :func:`irstorch.bind` makes one.

    Gains are scaled by ``sqrt(P / (K * noise))``, so a squared singular value is an SNR at full power.

    Attributes:
        system: The system that it is bound to.
        channel: The channel as it was given, without that scaling.
        has_paths: False for a dense channel.
        is_coupled: True for a ``CoupledChannel``, unless its ``ii`` is zero.
        samples: The batch size, B.
        amplitude: ``[B]``, ``sqrt(P / K)`` in root watts. It has the channel's device and real precision.
        gain_scale: ``[B]``, that factor on the gains.
        suits_kernels: The native kernels can take this channel. It then holds copies, which they read later.
    """

    suits_kernels = False
    has_paths: bool
    channel: AnyChannel
    tx_aperture: Aperture
    rx_aperture: Aperture

    def __init__(self, system: System, like: Tensor) -> None:
        self.system, self.samples = system, like.shape[0]
        self.amplitude = amplitudes(system.power_dbm, WATT_DBM, system.subcarriers, like)
        self.gain_scale = amplitudes(system.power_dbm, system.noise_dbm, system.subcarriers, like)

    @property
    def behind(self) -> Tensor | None:
        """``[B]``, true for a user on the far side of the surface; ``None`` if no sides were given."""
        return None if user_sides(self.channel) is None else self.channel.sides

    def has_kernels(self) -> bool:
        """Whether the stages can run natively now, so that PyTorch's factors may never be needed."""
        return self.suits_kernels and kernels_active()

    def reflect(self, irs: Tensor) -> "TotalChannel":
        """The channel from TX to RX under ``Design.irs``."""
        total = self.reflect_constant(irs)
        if self.has_kernels():  # they read it later, when the caller may have changed it
            total.irs = total.irs.clone()
        return total

    def reflect_constant(self, irs: Tensor) -> "TotalChannel":
        """:meth:`reflect` without a copy, for coefficients that stay as they are while the result is used."""
        check_shape("irs", irs, (self.samples, *irs_shape(self.system)))
        irs = irs.to(to_complex(self.amplitude.dtype))
        return self.reflect_response(
            on_subcarriers(irs, self.system) if varies_with_frequency(self.system) else irs
        )

    def reflect_response(self, response: Tensor) -> "TotalChannel":
        """The channel under a surface's response, which may be one for each subcarrier."""
        irs = at_carrier(response, self.system)
        if not is_plain(self.system) or has_scattering(self.system):
            seen = scattering_of(irs, self.channel.sides, self.system)
            core = self._core(seen) if seen.ndim == 2 else MatrixCore(self._matrix_under_blocks(seen))
            return TotalChannel(self, irs, core, flat=False)
        if response.ndim == 3 and response.shape[1] > 1:
            return TotalChannel(self, irs, MatrixCore(self._matrix_under(response)), flat=False)
        return TotalChannel(self, irs, None if self.has_kernels() else self._core(irs))

    @abstractmethod
    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        """Pair the i-th strongest way into the IRS with the i-th strongest way out.

        Ways are paths, or singular vectors where there are no paths.

        Returns:
            ``[B, count, M]`` IRS coefficients of modulus one that align each pair, and the ``[B, count]``
            SNR of each pair when aligned.
        """

    def planar(self) -> "BoundChannel":
        """The same as plane waves on the carrier, which is all that angles tell; itself, if it is no more."""
        return self

    def focusing_phases(self) -> list[Tensor]:
        """``[B, M]`` IRS phases that serve the strongest pair better than plane waves do, where any can."""
        return []

    @abstractmethod
    def direct_snr(self) -> Tensor:
        """``[B]``, about the squared norm of the TX-RX link on one subcarrier."""

    @abstractmethod
    def incident(self, precoder: Tensor) -> Tensor:
        """``H_ti[k] F`` as ``[B, K, M, t]``, for ``[B, Nt, t]`` beams, in units of SNR."""

    @abstractmethod
    def outgoing(self, combiner: Tensor) -> Tensor:
        """``W^H H_ir[k]`` as ``[B, K, r, M]``, for ``[B, Nr, r]`` beams."""

    def detached(self) -> Self:
        """The same, with no derivative in the channel or in the power."""
        if not any(map(tracked, (self.gain_scale, *tensors_of(self.channel)))):
            return self
        power = self.system.power_dbm
        system = replace(self.system, power_dbm=power.detach()) if isinstance(power, Tensor) else self.system
        return self._rebuilt(map_tensors(self.channel, Tensor.detach), system)

    def repeated(self, count: int) -> Self:
        """The whole batch, ``count`` times over."""
        return self._rebuilt(tiled(self.channel, count), tiled_system(self.system, count))

    def changed(self, **hardware: Any) -> Self:
        other = copy(self)
        other.system = replace(self.system, **hardware)
        return other

    @abstractmethod
    def with_reflection(self, factor: Tensor) -> Self:
        """The same, with the amplitude of the route via the IRS multiplied by a scalar."""

    def aligned(self) -> "TotalChannel":
        """The total channel when an ideal IRS aligns the strongest pair, with continuous phases."""
        bound = self if is_plain(self.system) and not has_scattering(self.system) else self.ideal()
        return bound.reflect_response(self.strongest_pairs(1)[0][:, 0])

    def _rebuilt(self, channel: Any, system: System) -> Self:
        return type(self)(channel, system)  # type: ignore[arg-type]

    @abstractmethod
    def _core(self, irs: Tensor) -> Core: ...

    @abstractmethod
    def _matrix_under(self, response: Tensor) -> Tensor:
        """``Core.matrix`` under ``[B, K, M]`` coefficients."""

    @abstractmethod
    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        """``Core.matrix`` under ``[B, M / L, L, L]`` blocks."""


class TotalChannel:
    """``H[k] = H_tr[k] + H_ir[k] diag(irs) H_ti[k]`` in units of SNR, kept in factors.

    Attributes:
        bound: The channel that it came from.
        irs: As in ``Design``.
        flat: Every subcarrier sees ``diag(irs)`` itself, as the closed-form gradients and the kernels assume.
    """

    def __init__(self, bound: BoundChannel, irs: Tensor, core: Core | None, flat: bool = True) -> None:
        self.bound, self.irs, self.flat = bound, irs, flat
        if core is not None:
            self.core = core

    @derived
    def core(self) -> Core:
        return self.bound._core(self.irs.clone() if self.irs.is_inference() else self.irs)

    def detached(self) -> "TotalChannel":
        """The same, with no derivative in the IRS or in the channel."""
        bound = self.bound.detached()
        if not self.flat:
            return TotalChannel(bound, self.irs.detach(), MatrixCore(self.core.matrix().detach()), flat=False)
        return (
            self
            if bound is self.bound and not tracked(self.irs)
            else bound.reflect_response(self.irs.detach())
        )

    @accelerated
    def effective(self, precoder: Beams, combiner: Beams) -> Tensor:
        """``W^H H[k] F`` as ``[B, K, r, t]``, for ``[B, Nt, t]`` and ``[B, Nr, r]`` beams."""
        sent = self.core.apply(self.bound.tx_aperture.project(precoder))
        return (
            linalg.left_product(self.bound.rx_aperture.project(combiner).mH, sent).movedim(3, 1).contiguous()
        )

    def noise_whitener(self, basis: Tensor) -> Tensor | None:
        """``[B, K, r, r]`` matrices that whiten an active surface's noise and the RX's own together.

        Args:
            basis: ``[B, Nr, r]`` orthonormal beams, at whose outputs the noise is taken.
        """
        if (surface_noise := self.amplified_noise(basis)) is None:
            return None
        return linalg.noise_whitener(linalg.gram(surface_noise.mH)).to(surface_noise.dtype)

    def amplified_noise(self, combiner: Tensor) -> Tensor | None:
        """``[B, K, r, M]`` amplitudes of each element's noise over the RX's, or ``None`` if passive."""
        if (amplifiers := amplifiers_of(self.bound.system)) is None:
            return None
        noise = amplifiers.noise_amplitudes(self.irs, watts(self.bound.system.noise_dbm))
        return self.bound.outgoing(combiner) * noise[:, None, None]

    def received(self, precoder: Tensor) -> Tensor:
        """``H[k] F`` as ``[B, K, Nr, t]``, for ``[B, Nt, t]`` beams."""
        sent = self.core.apply(self.bound.tx_aperture.project(precoder))
        return self.bound.rx_aperture.expand(sent.flatten(2)).unflatten(2, sent.shape[2:]).movedim(3, 1)

    def pull_back(
        self, precoder: Tensor, combiner: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Carry a ``[B, K, r, t]`` gradient in :meth:`effective` back to the IRS, precoder and combiner."""
        if not self.flat:
            raise ValueError(NO_GRADIENT)
        tx, rx = self.bound.tx_aperture, self.bound.rx_aperture
        weights, gradient = tx.project(precoder), gradient.movedim(1, 3).contiguous()
        irs, back = self.core.pull_back(weights, linalg.left_product(rx.project(combiner), gradient))
        return irs, tx.expand(back), rx.expand(self.core.apply(weights).flatten(2) @ gradient.flatten(2).mH)

    @accelerated
    def mode_gains(self, count: int) -> Tensor:
        """The ``count`` largest squared singular values, descending, as ``[B, K, count]``."""
        reduced = self._reduced().transpose(1, 2)
        product = linalg.gram(reduced.mH if reduced.shape[-2] <= reduced.shape[-1] else reduced)
        values = linalg.decompose(torch.linalg.eigvalsh, linalg.finite(product))[0].flip(-1)[..., :count]
        # The last term brings back a NaN that the solver was spared.
        values = values.masked_fill(values < linalg.negligible(values), 0) + 0 * product[..., :1, 0].real
        return padded(values, count).to(self.bound.amplitude.dtype)

    @accelerated
    def modes(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each subcarrier's leading singular triplets.

        Returns:
            ``[B, K, Nt, count]`` right vectors, ``[B, K, count]`` squared values and ``[B, K, Nr, count]``
            left vectors. Vectors past the channel's rank are zero.
        """
        reduced = self._reduced().transpose(1, 2)
        left, values, right = linalg.leading_singular(reduced, min(count, reduced.shape[-2]))
        kept = live(values)

        def to_antennas(aperture: Aperture, vectors: Tensor) -> Tensor:
            vectors = (vectors * kept[..., None, :]).transpose(1, 2)
            antennas = aperture.decompress(vectors.flatten(2)).unflatten(2, vectors.shape[2:])
            return padded(antennas.transpose(1, 2), count)

        return (
            to_antennas(self.bound.tx_aperture, right),
            padded(values * kept, count),
            to_antennas(self.bound.rx_aperture, left),
        )

    @accelerated
    def subspaces(self, tx_count: int, rx_count: int) -> tuple[Tensor, Tensor]:
        """The leading eigenvectors of ``sum(H[k]^H H[k])`` and of ``sum(H[k] H[k]^H)``.

        Returns:
            ``[B, Nt, tx_count]`` and ``[B, Nr, rx_count]``. Vectors past the channel's rank are zero.
        """
        if self.bound.system.subcarriers == 1:  # one decomposition serves both ends
            right, _, left = self.modes(max(tx_count, rx_count))
            return right[:, 0, :, :tx_count], left[:, 0, :, :rx_count]
        reduced = self._reduced()
        return (
            self.bound.tx_aperture.decompress(row_space(reduced.flatten(1, 2), tx_count)[1]),
            self.bound.rx_aperture.decompress(row_space(reduced.flatten(2).mH, rx_count)[1]),
        )

    def _reduced(self) -> Tensor:
        """``H`` between orthonormal bases of the two ends, as ``[B, r, K, t]``."""
        core = self.core.matrix()
        half = self.bound.rx_aperture.compress(core.flatten(2)).unflatten(2, core.shape[2:])
        return self.bound.tx_aperture.compress(half.flatten(1, 2).mH).mH.unflatten(1, half.shape[1:3])
