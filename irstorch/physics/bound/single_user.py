"""The interface through which stages see a channel, however it is stored."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ...numerics import (
    accelerated,
    copy_with,
    derived,
    kernels_active,
    left_product,
    linalg,
    live,
    negligible,
    padded,
    row_space,
    to_complex,
    tracked,
)
from ..design import check_shape
from ..propagation.channel import AnyChannel, detached, tensors_of, tiled
from ..propagation.sides import user_sides
from ..surfaces.base import amplifiers_of, at_carrier, has_scattering, irs_shape, is_plain, on_subcarriers
from ..surfaces.trial import scattering_of, varies_with_frequency
from ..system import WATT_DBM, System, amplitudes, tiled_system, watts
from .factors import NO_GRADIENT, Aperture, Beams, Core, MatrixCore


class BoundToSystem(ABC):
    """Holds what bound single-user and multi-user channels have in common."""

    system: System
    is_coupled = False

    @property
    def is_ideal(self) -> bool:
        """Whether the IRS is ideal and has no mutual coupling, as the closed-form designs assume."""
        return self.system.surface is None and not self.is_coupled

    def linearized(self, irs: Tensor | None = None) -> Any:
        """Return the channel without mutual coupling that has the same value and derivative at ``irs``.

        Args:
            irs: ``[B, M]`` coefficients at which to linearise. The default is zero, which leaves out
                ``H_ii``.
        """
        return self

    @abstractmethod
    def changed(self, **hardware: Any) -> Self:
        """Return this channel under a system with other phase shifters or another surface.

        Args:
            **hardware: New values of ``irs_bits``, ``analog_bits``, ``surface``, or of the analog
                architectures and their chains.
        """

    def continuous(self) -> Self:
        """Return this channel under a system with continuous (unquantised) phases."""
        has_bits = self.system.irs_bits or self.system.analog_bits
        return self.changed(irs_bits=None, analog_bits=None) if has_bits else self

    def ideal(self) -> Self:
        """Return this channel under the ideal IRS, without mutual coupling."""
        return self.linearized() if self.system.surface is None else self.linearized().changed(surface=None)


class BoundChannel(BoundToSystem):
    """Represents a single-user channel combined with a system. Create one with :func:`irstorch.bind`.

    Gains are scaled by ``sqrt(P / (K * noise))``, so a squared singular value is an SNR at full power.

    Args:
        system: The system to bind to.
        like: A tensor with the channel's batch size, device and precision.

    Attributes:
        system: The system that it is bound to.
        channel: The channel as it was given, without that scaling.
        has_paths: True for a ``Channel`` of paths, and false for a ``DenseChannel``.
        is_coupled: True for a ``CoupledChannel``, unless its ``ii`` is zero.
        samples: The batch size, ``B``.
        amplitude: ``[B]``, ``sqrt(P / K)`` with ``P`` in watts. It has the channel's device and real
            precision.
        gain_scale: ``[B]``, the factor ``sqrt(P / (K * noise))``.
        suits_kernels: Whether the kernels support this channel. If so, it holds copies of the tensors,
            which the kernels read later.
    """

    suits_kernels = False
    given: AnyChannel | None = None  # matrices as the caller gave them, for a metric of the caller's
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
        """Return whether the stages can use kernels now, in place of PyTorch."""
        return self.suits_kernels and kernels_active(self.amplitude.device)

    def reflect(self, irs: Tensor) -> "TotalChannel":
        """Return the end-to-end :class:`TotalChannel` from TX to RX for given IRS coefficients.

        Args:
            irs: ``[B, M]`` complex coefficients, or the surface's shape, as in ``Design.irs``.
        """
        total = self.reflect_constant(irs)
        if self.has_kernels():  # they read it later, when the caller may have changed it
            total.irs = total.irs.clone()
        return total

    def reflect_constant(self, irs: Tensor) -> "TotalChannel":
        """Return the same :class:`TotalChannel` as :meth:`reflect`, without copying the coefficients.

        Args:
            irs: Coefficients as in ``Design.irs``. They must not be modified while the result is in use.
        """
        check_shape("irs", irs, (self.samples, *irs_shape(self.system)))
        irs = irs.to(to_complex(self.amplitude.dtype))
        return self.reflect_response(
            on_subcarriers(irs, self.system) if varies_with_frequency(self.system) else irs
        )

    def reflect_response(self, response: Tensor) -> "TotalChannel":
        """Return the :class:`TotalChannel` for a surface's response, which may depend on frequency.

        Args:
            response: A result of ``Surface.response``, such as ``[B, M]`` or ``[B, K, M]`` coefficients.
        """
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
        """Align the IRS with the i-th strongest TX-IRS path and the i-th strongest IRS-RX path, for each i.

        For a dense channel, singular vectors replace the paths.

        Args:
            count: The number of pairs.

        Returns:
            ``[B, count, M]`` unit-modulus IRS coefficients that align each pair, and the ``[B, count]``
            linear SNR of each pair when aligned.
        """

    def planar(self) -> "BoundChannel":
        """Return the far-field approximation without beam squint, or ``self`` if that changes nothing."""
        return self

    def focusing_phases(self) -> list[Tensor]:
        """Return candidate ``[B, M]`` IRS phases in radians for near-field or wideband focusing.

        They serve the strongest pair of paths better than plane-wave steering. The list is empty for plane
        waves without beam squint, and for dense channels.
        """
        return []

    @abstractmethod
    def direct_snr(self) -> Tensor:
        """Return the ``[B]`` approximate squared norm of the direct link on one subcarrier, as an SNR."""

    @abstractmethod
    def incident(self, precoder: Tensor) -> Tensor:
        """Return the signal incident on the IRS, ``H_ti[k] F``, as ``[B, K, M, t]`` in the SNR scaling.

        Args:
            precoder: ``[B, Nt, t]`` transmit beams, ``F``.
        """

    @abstractmethod
    def outgoing(self, combiner: Tensor) -> Tensor:
        """Return the IRS-RX link after the combiner, ``W^H H_ir[k]``, as ``[B, K, r, M]``.

        Args:
            combiner: ``[B, Nr, r]`` receive beams, ``W``.
        """

    def detached(self) -> Self:
        """Return this channel with its tensors and its power detached from autograd."""
        if not any(map(tracked, (self.gain_scale, *tensors_of(self.channel)))):
            return self
        power = self.system.power_dbm
        system = replace(self.system, power_dbm=power.detach()) if isinstance(power, Tensor) else self.system
        other = self._rebuilt(detached(self.channel), system)
        other.given = self.given and detached(self.given)
        return other

    def repeated(self, count: int) -> Self:
        """Return this channel with the whole batch repeated, for ``count * B`` samples.

        Args:
            count: The number of copies.
        """
        return self._rebuilt(tiled(self.channel, count), tiled_system(self.system, count))

    def changed(self, **hardware: Any) -> Self:
        return copy_with(self, system=replace(self.system, **hardware))

    @abstractmethod
    def with_reflection(self, factor: Tensor) -> Self:
        """Return this channel with the cascaded TX-IRS-RX link scaled.

        Args:
            factor: A scalar tensor that multiplies the amplitude of that link.
        """

    def aligned(self) -> "TotalChannel":
        """Return the total channel when an ideal IRS with continuous phases aligns the strongest pair."""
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
    """Represents the end-to-end channel for fixed IRS coefficients, in factored form.

        H[k] = H_tr[k] + H_ir[k] diag(irs) H_ti[k]

    Create one with :meth:`BoundChannel.reflect`. It is scaled by ``sqrt(P / (K * noise))``, so a squared
    singular value is an SNR at full power.

    Args:
        bound: The bound channel that it comes from. It is kept as an attribute, as are the other arguments.
        irs: The IRS coefficients, as in ``Design.irs``.
        core: The middle factor ``G`` in ``H[k] = rx_basis G[k] tx_basis^H``; ``None`` computes it on first
            use.
        flat: Whether every subcarrier sees ``diag(irs)`` itself, as the closed-form gradients and the native
            kernels assume.
    """

    def __init__(self, bound: BoundChannel, irs: Tensor, core: Core | None, flat: bool = True) -> None:
        self.bound, self.irs, self.flat = bound, irs, flat
        if core is not None:
            self.core = core

    @derived
    def core(self) -> Core:
        return self.bound._core(self.irs.clone() if self.irs.is_inference() else self.irs)

    def detached(self) -> "TotalChannel":
        """Return this total channel with the IRS coefficients and the channel detached from autograd."""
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
        """Return the effective baseband channel ``W^H H[k] F``, as ``[B, K, r, t]``.

        Args:
            precoder: ``[B, Nt, t]`` transmit beams, ``F``.
            combiner: ``[B, Nr, r]`` receive beams, ``W``.
        """
        sent = self.core.apply(self.bound.tx_aperture.project(precoder))
        return left_product(self.bound.rx_aperture.project(combiner).mH, sent).movedim(3, 1).contiguous()

    def noise_whitener(self, basis: Tensor) -> Tensor | None:
        """Compute the matrices that whiten the sum of an active surface's noise and the receiver's noise.

        Args:
            basis: ``[B, Nr, r]`` orthonormal receive beams, at whose outputs the noise is taken.

        Returns:
            ``[B, K, r, r]`` matrices, or ``None`` for a passive surface.
        """
        if (surface_noise := self.amplified_noise(basis)) is None:
            return None
        return linalg.noise_whitener(linalg.gram(surface_noise.mH)).to(surface_noise.dtype)

    def amplified_noise(self, combiner: Tensor) -> Tensor | None:
        """Compute the noise of each element of an active surface at the combiner's outputs.

        Args:
            combiner: ``[B, Nr, r]`` receive beams.

        Returns:
            ``[B, K, r, M]`` amplitudes relative to the receiver's noise, or ``None`` for a passive surface.
        """
        if (amplifiers := amplifiers_of(self.bound.system)) is None:
            return None
        noise = amplifiers.noise_amplitudes(self.irs, watts(self.bound.system.noise_dbm))
        return self.bound.outgoing(combiner) * noise[:, None, None]

    def received(self, precoder: Tensor) -> Tensor:
        """Return the noiseless received signal ``H[k] F``, as ``[B, K, Nr, t]``.

        Args:
            precoder: ``[B, Nt, t]`` transmit beams, ``F``.
        """
        sent = self.core.apply(self.bound.tx_aperture.project(precoder))
        return self.bound.rx_aperture.expand(sent.flatten(2)).unflatten(2, sent.shape[2:]).movedim(3, 1)

    def pull_back(
        self, precoder: Tensor, combiner: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Backpropagate a gradient through :meth:`effective`, in closed form. It needs ``flat``.

        Args:
            precoder: ``[B, Nt, t]`` transmit beams.
            combiner: ``[B, Nr, r]`` receive beams.
            gradient: ``[B, K, r, t]``, the gradient with respect to the conjugate of the effective channel.

        Returns:
            The gradients for the IRS coefficients, the precoder and the combiner, each in its shape.
        """
        if not self.flat:
            raise ValueError(NO_GRADIENT)
        tx, rx = self.bound.tx_aperture, self.bound.rx_aperture
        weights, gradient = tx.project(precoder), gradient.movedim(1, 3).contiguous()
        irs, back = self.core.pull_back(weights, left_product(rx.project(combiner), gradient))
        return irs, tx.expand(back), rx.expand(self.core.apply(weights).flatten(2) @ gradient.flatten(2).mH)

    @accelerated
    def mode_gains(self, count: int) -> Tensor:
        """Return the largest squared singular values (linear SNRs), descending, as ``[B, K, count]``.

        Args:
            count: The number of values. Those beyond the channel's rank are zero.
        """
        reduced = self._reduced().transpose(1, 2)
        product = linalg.gram(reduced.mH if reduced.shape[-2] <= reduced.shape[-1] else reduced)
        values = linalg.eigvalsh(linalg.finite(product)).flip(-1)[..., :count]
        # The last term brings back a NaN that the solver was spared.
        values = values.masked_fill(values < negligible(values), 0) + 0 * product[..., :1, 0].real
        return padded(values, count).to(self.bound.amplitude.dtype)

    @accelerated
    def modes(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the truncated singular value decomposition (SVD) of the channel on each subcarrier.

        Args:
            count: The number of singular values to keep.

        Returns:
            ``[B, K, Nt, count]`` right singular vectors, ``[B, K, count]`` squared singular values and
            ``[B, K, Nr, count]`` left singular vectors. Vectors beyond the channel's rank are zero.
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
        """Compute the leading eigenvectors of ``sum(H[k]^H H[k])`` and of ``sum(H[k] H[k]^H)``.

        Args:
            tx_count: The number of eigenvectors at the transmitter.
            rx_count: The number of eigenvectors at the receiver.

        Returns:
            ``[B, Nt, tx_count]`` and ``[B, Nr, rx_count]`` vectors. Those beyond the channel's rank are zero.
        """
        if self.bound.system.subcarriers == 1:  # one decomposition serves both ends
            right, _, left = self.modes(max(tx_count, rx_count))
            return right[:, 0, :, :tx_count], left[:, 0, :, :rx_count]
        reduced = self._reduced()
        return (
            self.bound.tx_aperture.decompress(row_space(reduced.flatten(1, 2), tx_count)[1]),
            self.bound.rx_aperture.decompress(row_space(reduced.flatten(2).mH, rx_count)[1]),
        )

    def gram_root(self) -> Tensor:
        # A [B, Nt, n] matrix A with A A^H = sum(H[k]^H H[k]), and no more columns than paths or antennas.
        reduced = self._reduced().flatten(1, 2)
        if reduced.shape[1] > reduced.shape[2]:
            reduced = torch.linalg.qr(reduced, mode="r").R
        return self.bound.tx_aperture.decompress(reduced.mH)

    def _reduced(self) -> Tensor:
        """``H`` between orthonormal bases of the two ends, as ``[B, r, K, t]``."""
        core = self.core.matrix()
        half = self.bound.rx_aperture.compress(core.flatten(2)).unflatten(2, core.shape[2:])
        return self.bound.tx_aperture.compress(half.flatten(1, 2).mH).mH.unflatten(1, half.shape[1:3])
