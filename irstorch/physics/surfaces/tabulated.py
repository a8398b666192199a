"""Surfaces whose elements each take one of a list of states, which are measured or those of a varactor."""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import abs2, checks, linalg, to_complex, to_real, traced
from ..system import System, require_band
from .base import Surface

MAX_STATES = 1024
# Measured tables overshoot one a little. Far past it, they hold decibels or percent.
_LARGEST_AMPLITUDE = 1.2


class Tabulated(Surface):
    """Models an IRS whose elements each take one of ``S`` discrete states, such as measured ones.

    ``Design.irs`` holds the ``[B, M]`` coefficients at the carrier, and each subcarrier sees the state's
    value at its own frequency. The states are the surface's resolution, so ``System.irs_bits`` must be
    ``None``. An element's setting passes through the states in the order of their phases, with period
    ``2 pi``. :func:`load_states` reads the states from a file.

    Args:
        states: ``[S]`` complex coefficients, or ``[S, F]`` at ``F`` frequencies, with ``S`` from 2 to 1,024.
            They are linear, and an amplitude above 1.2 is refused.
        frequencies_hz: The ``[F]`` ascending frequencies, for ``[S, F]`` states only. They must cover
            ``System.carrier_hz`` and the band above it. Amplitudes and unwrapped phases are interpolated
            linearly between them.
    """

    def __init__(self, states: Any, frequencies_hz: Any = None) -> None:
        self.states = _array("states", states, complex)
        self.frequencies_hz = (
            None if frequencies_hz is None else _array("frequencies_hz", frequencies_hz, float)
        )
        count, shape = len(self.states), list(self.states.shape)
        if self.states.ndim > 2 or not 2 <= count <= MAX_STATES:
            raise ValueError(
                f"states must be [S] or [S, F], with S from 2 to {MAX_STATES:,}; got shape {shape}"
            )
        given = [] if self.frequencies_hz is None else list(self.frequencies_hz.shape)
        if shape[1:] != given:
            raise ValueError(
                f"states of shape {shape} need {shape[1:] or 'no'} frequencies_hz, got {given or 'none'}"
            )
        if self.frequencies_hz is not None and not (np.diff(self.frequencies_hz) > 0).all():
            raise ValueError("frequencies_hz must ascend")
        if (largest := np.abs(self.states).max()) > _LARGEST_AMPLITUDE:
            raise ValueError(
                f"a state has the amplitude {largest:.3g}; states are linear, and a passive one is at most 1"
            )
        self._tables: dict[tuple[float, ...], Tensor] = {}

    def response(self, settings: Tensor, system: System) -> Tensor:
        table = self._table(system, settings)
        place = settings * (len(table) / (2 * math.pi))
        below = place.detach().floor().nan_to_num()
        index = below.long().remainder(len(table))
        response = table[index] + (table.roll(-1, 0) - table)[index] * (place - below)[..., None]
        return response[..., 0] if self.frequencies_hz is None else response.mT

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        states = self._table(system, coefficients)[:, 0]
        return nearest_state(coefficients, states).to(to_real(coefficients.dtype)) * (
            2 * math.pi / len(states)
        )

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        step = 2 * math.pi / len(self.states)
        return (settings / step).round().remainder(len(self.states)) * step

    def alternatives(self, system: System, like: Tensor) -> Tensor:
        index = torch.arange(len(self.states), device=like.device).to(like.dtype)
        return (index * (2 * math.pi / len(index)))[:, None].expand(-1, system.irs_elements)

    def state_numbers(self, irs: Tensor, system: System) -> Tensor:
        """Return the ``[B, M]`` index of the state (the row of ``states``) to set each element to.

        Args:
            irs: ``[B, M]`` coefficients, as in ``Design.irs``.
            system: The system, which gives the carrier frequency.
        """
        return nearest_state(irs, torch.from_numpy(self._at(system)[:, 0]).to(irs.device))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        parts = (x.tobytes() for x in (self.states, self.frequencies_hz) if x is not None)
        return f"Tabulated({len(self.states)} states, {hashlib.sha256(b''.join(parts)).hexdigest()[:12]})"

    def _table(self, system: System, like: Tensor) -> Tensor:
        """``[S, K or 1]``, in the order of the phases at the carrier."""
        if system.irs_bits is not None:
            raise ValueError("the states of a Tabulated surface are its resolution, so leave irs_bits unset")
        key = system.carrier_hz, system.bandwidth_hz, system.subcarriers
        if (table := self._tables.get(key)) is None:
            states = self._at(system)
            with torch.inference_mode(False):  # or autograd could not use it later
                table = torch.from_numpy(states[np.angle(states[:, 0]).argsort(kind="stable")])
            if not traced():
                self._tables[key] = table
        return table.to(like.device, to_complex(like.dtype))

    def _at(self, system: System) -> np.ndarray:
        if self.frequencies_hz is None:
            return self.states[:, None].copy()
        wanted, known = np.array(system.frequencies_hz), self.frequencies_hz
        require_band(system, known[0], known[-1], "the states are")
        sizes, phases = (
            np.stack([np.interp(wanted, known, row) for row in part])
            for part in (np.abs(self.states), np.unwrap(np.angle(self.states)))
        )
        table = sizes * np.exp(1j * phases)
        twins = np.abs(table[:, None, 0] - table[:, 0]) < 1e-5
        for first, second in np.argwhere(np.triu(twins, 1)):
            if np.abs(table[first] - table[second]).max() > 1e-3:
                raise ValueError(
                    f"states {first} and {second} differ, but not at the carrier, by which a design names "
                    "them"
                )
        return table


def nearest_state(coefficients: Tensor, states: Tensor) -> Tensor:
    """For each coefficient ``c``, the index of the state ``s`` with the largest ``2 Re(c^* s) - |s|^2``."""
    parts = torch.view_as_real(coefficients.detach().to(linalg.WIDE).resolve_conj()).reshape(-1, 2)
    states = states.to(linalg.WIDE)
    table = torch.stack([2 * states.real, 2 * states.imag, -abs2(states)])
    index = linalg.largest_product(pad(parts, (0, 1), value=1), table)[1]
    return index.view(coefficients.shape)


def _array(name: str, value: Any, kind: type) -> np.ndarray:
    try:
        array: np.ndarray = np.array(
            value.numpy(force=True) if isinstance(value, Tensor) else value, kind, ndmin=1
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, got {value!r}; load_states reads a file") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return array


_DESIGN_HZ, _FREE_SPACE_OHM = 2.4e9, 377.0
_BOTTOM_HENRY, _TOP_HENRY = 2.5e-9, 0.7e-9
_FARAD_RANGE = 0.47e-12, 2.35e-12


def varactor(count: int = 64, frequencies_hz: Any = None, resistance_ohm: float = 2.5) -> Tabulated:
    """Build a surface from the equivalent circuit of a varactor-tuned element for 2.4 GHz.

        c = (Z - 377) / (Z + 377),    Z = j w L1 in parallel with (j w L2 + 1 / (j w C) + R)

    ``L1`` is 2.5 nH and ``L2`` is 0.7 nH. The states' capacitances ``C`` run from 0.47 to 2.35 pF, in equal
    steps of the phase at 2.4 GHz.

    Reference: Abeywickrama, Zhang, Wu and Yuen, IEEE TCOM 2020.

    Args:
        count: The number of states, from 2 to 1,024.
        frequencies_hz: The ``[F]`` ascending frequencies at which to tabulate the states. With ``None``,
            their values at 2.4 GHz hold at every frequency.
        resistance_ohm: The non-negative loss resistance ``R``.

    Returns:
        A :class:`Tabulated` surface with ``count`` states.
    """
    checks.integer("count", count, 2, MAX_STATES)
    checks.number("resistance_ohm", resistance_ohm, 0)

    def coefficient(farad: np.ndarray, hertz: Any) -> np.ndarray:
        s = 2j * np.pi * np.asarray(hertz, float)
        impedance = 1 / (1 / (s * _BOTTOM_HENRY) + 1 / (s * _TOP_HENRY + 1 / (s * farad) + resistance_ohm))
        return (impedance - _FREE_SPACE_OHM) / (impedance + _FREE_SPACE_OHM)

    fine = np.linspace(*_FARAD_RANGE, 20_001)
    turned = np.abs(np.diff(np.unwrap(np.angle(coefficient(fine, _DESIGN_HZ))), prepend=np.nan))
    turned = np.nancumsum(turned)
    farad = np.interp(np.linspace(0, turned[-1], count), turned, fine)
    if frequencies_hz is None:
        return Tabulated(coefficient(farad, _DESIGN_HZ))
    return Tabulated(coefficient(farad[:, None], frequencies_hz), frequencies_hz)
