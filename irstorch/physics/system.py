"""The hardware and the link budget."""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, replace
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from ..numerics import Shape, checks, to_real, traced
from .analog import Analog, End, check_architecture, checked_analog

LIGHT_SPEED = 299_792_458.0
DEFAULT_CARRIER_HZ = 28e9
MAX_ELEMENTS = 1 << 20
MAX_SUBCARRIERS = 1 << 16
DBM_RANGE = (-300.0, 300.0)
_GAINS = ("directivity", "area")
WATT_DBM = 30.0
# Squint is modelled if the band can shift the phase across an array by more than this. Below it, a beam
# loses under 0.5 dB in any direction.
_HARMLESS_SQUINT_TURNS = 0.2


@dataclass(frozen=True)
class System:
    """Describes the hardware and the link budget. The defaults are the paper's setting.

    A system is immutable and checks its fields. Use ``dataclasses.replace`` to derive one from another.

    Attributes:
        tx: The transmitter's planar array as (horizontal, vertical) counts, ``Nt`` antennas in all. Each
            array may have up to ``2**20`` elements.
        rx: The planar array of one user, ``Nr`` antennas in all.
        irs: The planar array of the IRS, ``M`` elements in all.
        tx_chains: RF chains at the transmitter, ``Nt_RF``, from ``streams`` to ``Nt``.
        rx_chains: RF chains of one user, ``Nr_RF``, from ``streams`` to ``Nr``.
        streams: Data streams of one user, ``Ns``.
        subcarriers: OFDM subcarriers, ``K``, from 1 (narrowband) to 65,536.
        bandwidth_hz: The bandwidth. Subcarrier ``k`` lies ``k * bandwidth_hz / K`` above the carrier.
        power_dbm: Total transmit power ``P``, split evenly over the subcarriers; a number or a ``[B]``
            tensor. In training it is a tensor.
        noise_dbm: Noise power on each subcarrier.
        spacing: Element spacing in wavelengths of the carrier.
        irs_bits: Resolution of the IRS phases, from 1 to 16. Phases are multiples of ``2 pi / 2**bits``;
            ``None`` is continuous.
        analog_bits: Resolution of the analog phase shifters at both ends, with the same values.
        snr_db: If given, it overrides ``power_dbm`` with ``noise_dbm + snr_db``, and is not stored. It suits
            channels without path loss.
        surface: The hardware model of the IRS, from ``irstorch.surfaces`` or your own subclass of
            ``Surface``. ``None`` is the ideal IRS, with any phase at unit modulus.
        carrier_hz: The frequency of the first subcarrier. It is read by ``Geometry``, for ``squint``, and by
            frequency-dependent surfaces. The other channel models state their path loss in dB.
        squint: Whether to model beam squint, in which array responses follow each subcarrier's own frequency.
            Amplitudes stay those of the carrier. It acts on paths, and not on a ``DenseChannel``. ``None``
            models it if an array's width plus its height, in wavelengths, times ``bandwidth_hz / carrier_hz``
            exceeds 0.2.
        irs_pattern: The exponent ``q`` of the IRS element's radiation pattern, from 0 to 100. The power of
            each path to or from the IRS is multiplied by ``G cos(angle)**q``, with the angle from the IRS's
            normal, and by zero on the other face. ``None`` is isotropic. It acts on paths, and not on a
            ``DenseChannel``.
        irs_spacing: The IRS's own element spacing in wavelengths, as one number or (horizontal, vertical); by
            default ``spacing``.
        irs_gain: The peak gain ``G`` of that pattern. An element of ``dx`` by ``dy`` wavelengths can have a
            gain of at most ``4 pi dx dy cos(angle)``. ``"area"`` is that limit, and needs
            ``irs_pattern >= 1``. ``"directivity"`` is that of a lone element at any spacing: ``2 (q + 1)``,
            or 1 without a pattern. ``None`` is the directivity, capped at the limit. Isotropic elements are
            capped only at a spacing under 0.28, and coupled elements are not capped.
        tx_analog: The transmitter's analog architecture: ``"fully_connected"``, ``"sub_connected"``,
            ``"digital"``, or an instance of your own subclass of :class:`Analog`. ``"digital"`` sets
            ``tx_chains`` to ``Nt``, and has no phase shifters.
        rx_analog: The same for each user.
    """

    tx: tuple[int, int] = (8, 8)
    rx: tuple[int, int] = (4, 4)
    irs: tuple[int, int] = (16, 16)
    tx_chains: int = 4
    rx_chains: int = 4
    streams: int = 4
    subcarriers: int = 1
    bandwidth_hz: float = 200e6
    power_dbm: float | Tensor = 40.0
    noise_dbm: float = -91.0
    spacing: float = 0.5
    irs_bits: int | None = None
    analog_bits: int | None = None
    snr_db: InitVar[float | None] = None
    surface: Any = None
    carrier_hz: float = DEFAULT_CARRIER_HZ
    squint: bool | None = None
    irs_pattern: float | None = None
    irs_spacing: tuple[float, float] | None = None
    irs_gain: str | None = None
    tx_analog: str | Analog = "fully_connected"
    rx_analog: str | Analog = "fully_connected"

    def __post_init__(self, snr_db: float | None) -> None:
        if snr_db is not None:
            power = checks.number("noise_dbm", self.noise_dbm) + checks.number("snr_db", snr_db)
            object.__setattr__(self, "power_dbm", power)
        for name, check in _FIELD_CHECKS.items():
            object.__setattr__(self, name, check(name, getattr(self, name)))
        for name, end in zip(("tx", "rx"), self.ends, strict=True):
            if end.is_digital:
                end = end._replace(chains=end.antennas)
                object.__setattr__(self, f"{name}_chains", end.chains)
            if self.streams > end.chains:
                raise ValueError(
                    f"streams={self.streams} needs as many RF chains, but {name}_chains={end.chains}"
                )
            if end.chains > end.antennas:
                raise ValueError(f"{name}_chains={end.chains} exceeds the {end.antennas} antennas of {name}")
            check_architecture(f"{name}_analog", end)
        if self.irs_gain == "area" and (self.irs_pattern or 0) < 1:
            raise ValueError(
                "irs_gain=area needs an irs_pattern of 1 or more, since the area that a wave meets falls as "
                f"the cosine of its angle; got {self.irs_pattern}"
            )
        if self.surface is not None:
            check_surface(self.surface, self)

    @property
    def tx_end(self) -> End:
        return End.of(self.tx_analog, self.tx_elements, self.tx_chains, self.analog_bits)

    @property
    def rx_end(self) -> End:
        return End.of(self.rx_analog, self.rx_elements, self.rx_chains, self.analog_bits)

    @property
    def ends(self) -> tuple[End, End]:
        return self.tx_end, self.rx_end

    @property
    def is_fully_connected(self) -> bool:
        """Whether both ends have the fully connected architecture."""
        return self.tx_analog == self.rx_analog == "fully_connected"

    @property
    def frequencies_hz(self) -> list[float]:
        """The frequencies of the ``K`` subcarriers in Hz, from the carrier upwards."""
        return [self.carrier_hz + k * self.bandwidth_hz / self.subcarriers for k in range(self.subcarriers)]

    @property
    def irs_pitch(self) -> tuple[float, float]:
        """The (horizontal, vertical) IRS spacing in wavelengths: ``irs_spacing``, or else ``spacing``."""
        return self.irs_spacing or (self.spacing, self.spacing)

    @property
    def tx_elements(self) -> int:
        """The number of transmit antennas, ``Nt``."""
        return math.prod(self.tx)

    @property
    def rx_elements(self) -> int:
        """The number of receive antennas of one user, ``Nr``."""
        return math.prod(self.rx)

    @property
    def irs_elements(self) -> int:
        """The number of IRS elements, ``M``."""
        return math.prod(self.irs)


@singledispatch
def check_surface(surface: object, system: System) -> None:
    """Raise unless ``surface`` works in ``system``. ``surfaces/trial.py`` registers the real check."""
    raise ValueError(
        f"surface must be an instance of a subclass of irstorch.surfaces.Surface, got {surface!r}"
    )


def sizes_of(system: System) -> dict[str, Any]:
    """The fields that fix the shapes of a design, as plain values. ``System(**sizes)`` has the same."""
    if not isinstance(system, System):
        raise ValueError(f"system must be an irstorch.System, got {type(system).__name__}")
    arrays = {name: list(getattr(system, name)) for name in ("tx", "rx", "irs")}
    return arrays | {
        name: getattr(system, name) for name in ("tx_chains", "rx_chains", "streams", "subcarriers")
    }


def require_sizes(built: dict[str, Any], met: dict[str, Any]) -> None:
    """Raise if the sizes ``met`` differ from those that a network was ``built`` for."""
    if wrong := [
        f"{name}={value}, and this has {met[name]}" for name, value in built.items() if met[name] != value
    ]:
        raise ValueError(f"this network was built for {'; '.join(wrong)}. Train one for this setting")


def watts(dbm: Any) -> Any:
    """Convert a number or a tensor from dBm to watts."""
    return 10 ** (dbm / 10 - 3)


def amplitude(power_dbm: float, unit_dbm: float, shares: int) -> float:
    """``sqrt(power / (unit * shares))``."""
    return 10 ** ((power_dbm - unit_dbm) / 20) / shares**0.5


def amplitudes(power_dbm: float | Tensor, unit_dbm: float, shares: int, like: Tensor) -> Tensor:
    """``[B]`` values of :func:`amplitude`, with the batch, device and precision of ``like``."""
    real, shape = to_real(like.dtype), like.shape[:1]
    if not isinstance(power_dbm, Tensor):
        return like.new_full(shape, amplitude(power_dbm, unit_dbm, shares), dtype=real)
    level_db = power_dbm.to(like.device, torch.promote_types(power_dbm.dtype, real)) - unit_dbm
    return 10 ** (level_db.expand(shape) / 20).to(real) / shares**0.5


def require_band(system: System, lowest_hz: float, highest_hz: float, subject: str) -> None:
    """Raise unless tabulated data cover all subcarriers. ``subject`` begins the message."""
    first, last = system.frequencies_hz[0], system.frequencies_hz[-1]
    if first < lowest_hz * (1 - 1e-9) or last > highest_hz * (1 + 1e-9):
        raise ValueError(
            f"{subject} known from {lowest_hz:.6g} to {highest_hz:.6g} Hz, and the subcarriers lie from "
            f"{first:.6g} to {last:.6g} Hz; set system.carrier_hz and system.bandwidth_hz"
        )


def squints(system: System) -> bool:
    """Whether the subcarriers have responses of their own, which takes more than one."""
    if system.subcarriers == 1 or system.squint is not None:
        return system.subcarriers > 1 and bool(system.squint)
    irs = sum(count * pitch for count, pitch in zip(system.irs, system.irs_pitch, strict=True))
    wavelengths = max(irs, sum(system.tx) * system.spacing, sum(system.rx) * system.spacing)
    return wavelengths * system.bandwidth_hz / system.carrier_hz > _HARMLESS_SQUINT_TURNS


def frequency_ratios(system: System) -> list[float]:
    """Return the multiples of the carrier at which the arrays respond: one, or under squint ``K``."""
    return [hertz / system.carrier_hz for hertz in system.frequencies_hz] if squints(system) else [1.0]


def _array(name: str, value: object) -> Shape:
    sides = checks.entries(name, value, 2, "horizontal, vertical")
    shape = tuple(checks.integer(f"each side of {name}", side) for side in sides)
    if math.prod(shape) > MAX_ELEMENTS:
        raise ValueError(f"{name}={list(shape)} is past the limit of {MAX_ELEMENTS:,} elements")
    return shape


def _power(name: str, value: object) -> float | Tensor:
    if not isinstance(value, Tensor):
        return checks.number(name, value, *DBM_RANGE)
    if value.ndim > 1 or value.is_complex():
        raise ValueError(f"{name} must be a number or a real [B] tensor, got shape {list(value.shape)}")
    # Reading values from any other device would wait for it on every training step.
    if value.is_cpu and not traced() and not value.isfinite().all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return value


def _bits(name: str, value: object) -> int | None:
    return None if value is None else checks.integer(name, value, 1, 16)


def _pitch(name: str, value: object) -> tuple[float, ...] | None:
    value = (value, value) if isinstance(value, int | float) else value
    sides = () if value is None else checks.entries(name, value, 2, "horizontal, vertical")
    return tuple(checks.positive(name, side) for side in sides) or None


_FIELD_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(("tx", "rx", "irs"), _array),
    **dict.fromkeys(("tx_chains", "rx_chains", "streams"), checks.integer),
    **dict.fromkeys(("bandwidth_hz", "spacing", "carrier_hz"), checks.positive),
    **dict.fromkeys(("irs_bits", "analog_bits"), _bits),
    **dict.fromkeys(("tx_analog", "rx_analog"), checked_analog),
    "subcarriers": lambda name, value: checks.integer(name, value, 1, MAX_SUBCARRIERS),
    "noise_dbm": lambda name, value: checks.number(name, value, *DBM_RANGE),
    "power_dbm": _power,
    "squint": lambda name, value: None if value is None else checks.flag(name, value),
    "irs_pattern": lambda name, value: None if value is None else checks.number(name, value, 0, 100),
    "irs_spacing": _pitch,
    "irs_gain": lambda name, value: None if value is None else checks.choice(name, value, _GAINS),
}


def has_many_powers(system: System) -> bool:
    """Whether each channel of the batch has a power of its own."""
    return isinstance(system.power_dbm, Tensor) and system.power_dbm.numel() > 1


def tiled_system(system: System, count: int) -> System:
    """Return the system for a batch that is repeated ``count`` times, with its powers repeated too."""
    if not has_many_powers(system):
        return system
    return replace(system, power_dbm=torch.cat([system.power_dbm] * count))  # type: ignore[list-item]


def has_subarrays(system: System) -> bool:
    """Whether an end is neither fully connected nor digital."""
    return not all(end.is_fully_connected or end.is_digital for end in system.ends)
