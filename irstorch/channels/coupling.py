"""Mutual coupling of a surface's elements, applied to links that were drawn for isolated elements.

For the open-circuit links ``z``, the array's impedance matrix ``Z``, the loads ``jX`` and the reference
impedance ``Z0``, circuit theory gives ``h = (z_tr - z_ir (jX + Z)^-1 z_ti) / (2 Z0)``. With the isolated
elements' links ``H = z / (2 Z0)`` and ``S = (Z + Z0)^-1 (Z - Z0)``, that is exactly the ``CoupledChannel``

    tr = H_tr - H_ir (I - S) H_ti,    ti = (I - S) H_ti,    ir = H_ir (I - S),    ii = S

under the reflection coefficients ``(jX - Z0) / (jX + Z0)``. The second term of ``tr`` is the structural
reflection, which the usual cascade leaves out.

The links ``H`` are those of matched elements, so ``Z0`` is each element's own resistance, and its own
reactance counts as a part of its load. Under any other ``Z0``, the mismatch would turn into gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import (
    checks,
    diagonal,
    eye_like,
    linalg,
    plus_identity,
    require,
    require_memory,
    traced,
    tracked,
)
from ..physics import (
    AnyChannel,
    Channel,
    CoupledChannel,
    DenseChannel,
    System,
    check,
    dipole_impedance,
    for_lone_elements,
    require_band,
    require_passive,
    with_coupling,
    with_subcarrier_axis,
)

Shapes = Sequence[tuple[int, int]]
_ROUNDING = 0.01  # by which a field solver's largest singular value may pass one
_NEAR_CARRIER = 0.02  # a matrix for one frequency serves carriers within this fraction of it
_BYTES_PER_PAIR = 96  # of elements: the impedances, their indices and the factors of a linear solve
_last_scattering: list[Any] = []  # what it depends on, and the matrices


class Coupling:
    """Applies mutual coupling between the IRS elements, given by a scattering matrix ``S``.

    ``coupling(channel, system)`` returns a :class:`CoupledChannel`. A channel source takes it as
    ``coupling=``, and the commands take a file as ``data.coupling=PATH``. By circuit theory, for antennas
    that do not scatter when open-circuited::

        ti = (I - S) H_ti,    ir = H_ir (I - S),    ii = S

    ``S`` is first renormalised to each element's own impedance, so the reference impedance at which it is
    given has no effect, and uncoupled elements give the usual cascaded channel.

    As in the usual cascaded model, the structural reflection is not counted unless ``structural`` is set. If
    your links are already scattering parameters of the coupled array, build the :class:`CoupledChannel`
    yourself.

    Args:
        scattering: The scattering matrix as ``[M, M]``, or as ``[F, M, M]`` at ``F`` frequencies. In the
            band in use it must be passive: a singular value up to 1.01 counts as rounding and is cut to 1,
            and a larger one raises a ``ValueError``. With several surfaces, it covers all their elements, or
            one surface if all have the same size.
        frequencies_hz: The ``[F]`` frequencies in increasing order. They must cover all subcarriers, and the
            matrix is interpolated linearly between them. A single matrix needs none; if it has one, that must
            lie in the band or within 2% of the carrier.
        structural: Add the structural reflection, ``-H_ir (I - S) H_ti``, to the direct link. It is not
            available for surfaces in series.
    """

    structural: bool
    frequencies_hz: Any = ()

    def __init__(self, scattering: Any, frequencies_hz: Any = None, structural: bool = False) -> None:
        self.scattering, self.structural = _matrices(scattering), checks.flag("structural", structural)
        if len(self.scattering) == 1:
            require_passive("this scattering matrix", self.scattering, _ROUNDING)
        known = torch.as_tensor(
            [] if frequencies_hz is None else frequencies_hz, dtype=torch.float64
        ).flatten()
        if max(1, len(known)) != len(self.scattering) or not (known.diff() > 0).all():
            raise ValueError(
                f"frequencies_hz must be {len(self.scattering)} rising numbers, one for each matrix"
            )
        self.frequencies_hz = known

    @staticmethod
    def from_impedance(
        impedance: Any, reference_ohm: float = 50.0, frequencies_hz: Any = None, structural: bool = False
    ) -> "Coupling":
        """Build the coupling from an impedance matrix: ``S = (Z + Z0 I)^-1 (Z - Z0 I)``.

        Args:
            impedance: ``Z`` in ohms, as ``[M, M]``, or as ``[F, M, M]`` at ``F`` frequencies.
            reference_ohm: The reference impedance ``Z0`` at which passivity is checked. It does not change
                the channel.
            frequencies_hz: The ``[F]`` frequencies in increasing order.
            structural: Add the structural reflection to the direct link.

        Returns:
            The :class:`Coupling` with that scattering matrix.
        """
        scattering = _scattering_of(_matrices(impedance), checks.positive("reference_ohm", reference_ohm))
        return Coupling(scattering, frequencies_hz, structural)

    def __call__(self, channel: AnyChannel, system: System, shapes: Shapes | None = None) -> Any:
        """Apply the coupling to single-user channels.

        Args:
            channel: Paths or matrices of ``B`` single users, for isolated elements.
            system: Gives the array sizes and the subcarrier frequencies.
            shapes: With several surfaces, the (horizontal, vertical) element counts of each.

        Returns:
            A :class:`CoupledChannel`, whose ``ii`` is ``[B, K, M, M]``, or ``[B, 1, M, M]`` if it is the same
            on all subcarriers.
        """
        if not isinstance(channel, Channel | DenseChannel):
            raise ValueError(
                f"apply a coupling to single users, and group them after; got {type(channel).__name__}"
            )
        check(channel, system)
        require_memory(_BYTES_PER_PAIR * system.irs_elements**2, f"coupling {system.irs_elements:,} elements")
        dense = channel.dense(for_lone_elements(system)) if isinstance(channel, Channel) else channel
        kind = torch.promote_types(dense.tr.dtype, torch.complex64)
        tr, ti, ir, *between = (with_subcarrier_axis(x).to(kind) for x in dense)
        shapes = shapes or [system.irs]
        ii = self._scattering_like(tr, shapes, system)
        through = eye_like(ii) - ii
        if isinstance(dense, CoupledChannel):
            _require_only_links_between(between[0], shapes)
            if self.structural:
                raise ValueError("the structural reflection is not modelled for surfaces that see each other")
            ii = ii + through @ between[0] @ through
        ti = through @ ti
        links = dense._replace(tr=tr - ir @ ti if self.structural else tr, ti=ti, ir=ir @ through)
        return with_coupling(links, ii.expand(len(tr), -1, -1, -1))

    def _scattering_like(self, like: Tensor, shapes: Shapes, system: System) -> Tensor:
        """Return :meth:`_for_all` on the device of ``like``. The last result serves the next batch."""
        if traced() or tracked(getattr(self, "scattering", like)):
            return self._for_all(shapes, system).to(like)
        key = self, [*shapes], system.irs_pitch, [*system.frequencies_hz], like.device, like.dtype
        last = _last_scattering[:]
        if not last or last[0] != key:
            with torch.inference_mode(False):  # or autograd could not use it later
                _last_scattering[:] = last = [key, self._for_all(shapes, system).to(like)]
        return last[1].clone()

    def _for_all(self, shapes: Shapes, system: System) -> Tensor:
        """Return ``[K or 1, M, M]``, with a block for each surface."""
        blocks = [self._on_subcarriers(shape, system) for shape in shapes]
        if blocks[0].shape[1] == system.irs_elements:
            return blocks[0]
        if (sizes := [math.prod(shape) for shape in shapes]) != [block.shape[1] for block in blocks]:
            raise ValueError(
                f"the coupling has {blocks[0].shape[1]} ports, and the IRS has {' + '.join(map(str, sizes))} "
                "elements"
            )
        return torch.stack([torch.block_diag(*own) for own in zip(*blocks, strict=True)])

    def _on_subcarriers(self, shape: tuple[int, int], system: System) -> Tensor:
        known, band = self.frequencies_hz, system.frequencies_hz
        lowest, highest = band[0] * (1 - _NEAR_CARRIER), max(band[-1], band[0] * (1 + _NEAR_CARRIER))
        if len(known) == 1 and not lowest <= known[0] <= highest:
            raise ValueError(
                f"the coupling is known at {float(known[0]):.6g} Hz alone, and the carrier is at "
                f"{band[0]:.6g} Hz; set system.carrier_hz"
            )
        if len(known) < 2:
            return _matched(self.scattering)
        require_band(system, float(known[0]), float(known[-1]), "the coupling is")
        # Each subcarrier's place among the frequencies. One that lies on a frequency needs no neighbour.
        place = torch.from_numpy(np.interp(band, known, np.arange(len(known))))
        used, pairs = torch.stack([place.floor(), place.ceil()]).long().unique(return_inverse=True)
        below, above = _matched(self.scattering[used])[pairs]
        return below + place.frac()[:, None, None] * (above - below)


@dataclass(frozen=True)
class DipoleCoupling(Coupling):
    """Applies the mutual coupling of vertical dipoles at the IRS element spacing and the carrier frequency.

    The impedances come from :func:`dipole_impedance`. Each dipole is matched when it stands alone, so a large
    spacing gives the usual cascaded channel. Config name: ``data.coupling=dipoles``.

    Attributes:
        length: The dipole length in wavelengths, from 0.01 to 0.9. The default is 0.25, or the vertical
            element spacing if that is smaller and the IRS has several rows.
        loss_ohm: The ohmic resistance of each dipole, which is added to its radiation resistance.
        structural: Add the structural reflection to the direct link, as in :class:`Coupling`.
    """

    length: float | None = None
    loss_ohm: float = 0.0
    structural: bool = False

    def __post_init__(self) -> None:
        checks.number("loss_ohm", self.loss_ohm, 0)
        checks.flag("structural", self.structural)

    def _on_subcarriers(self, shape: tuple[int, int], system: System) -> Tensor:
        usual = min(0.25, system.irs_pitch[1]) if shape[1] > 1 else 0.25
        impedance = dipole_impedance(shape, system.irs_pitch, usual if self.length is None else self.length)
        impedance = plus_identity(impedance, self.loss_ohm)
        return _scattering_of(impedance[None], float(impedance[0, 0].real))


def _require_only_links_between(ii: Tensor, shapes: Shapes) -> None:
    within = torch.block_diag(*(torch.ones(n, n, device=ii.device) for n in map(math.prod, shapes)))
    message = "this channel's H_ii already links elements of one surface, so it takes no more coupling"
    require(~(ii * within).any(), lambda: message)


def _matched(scattering: Tensor) -> Tensor:
    """Return ``[F, M, M]`` passive matrices that refer to each element's own impedance.

    Z = (I - S)^-1 (I + S),    Z'[m, n] = Z[m, n] / sqrt(Re Z[m, m] Re Z[n, n]),    Z'[m, m] = 1
    """
    require_passive("this scattering matrix", scattering, _ROUNDING)
    left, sizes, right = torch.linalg.svd(scattering)
    scattering, identity = left * sizes.clamp_max(1)[:, None] @ right, eye_like(scattering)
    impedance, info = torch.linalg.solve_ex(identity - scattering, identity + scattering)
    resistance = diagonal(impedance)
    if info.any() or not (resistance > 1e-9).all():
        raise ValueError("a port of this coupling matrix reflects everything, so it is no antenna")
    impedance = impedance * (resistance[:, :, None] * resistance[:, None]).rsqrt()
    return _scattering_of(impedance * (1 - identity) + identity, 1.0)


def _scattering_of(impedance: Tensor, reference_ohm: float) -> Tensor:
    terminated = plus_identity(impedance, reference_ohm)
    scattering, info = torch.linalg.solve_ex(terminated, plus_identity(impedance, -reference_ohm))
    if info.any():
        raise ValueError("this impedance matrix would create energy: it has a negative resistance")
    return scattering


def _matrices(given: Any) -> Tensor:
    matrices = torch.as_tensor(given, dtype=linalg.WIDE, device="cpu")
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2] or not matrices.numel():
        raise ValueError(f"a coupling matrix must be [M, M] or [F, M, M], got {list(matrices.shape)}")
    if not matrices.isfinite().all():
        raise ValueError("the coupling matrix holds a NaN or an infinity")
    return matrices.reshape(-1, *matrices.shape[-2:]).clone()
