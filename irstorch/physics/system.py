"""The hardware and the link budget."""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, replace
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from ..numerics import checks
from ..numerics.dtypes import to_real
from ..numerics.transforms import traced

LIGHT_SPEED = 299_792_458.0
DEFAULT_CARRIER_HZ = 28e9
MAX_ELEMENTS = 1 << 20
MAX_SUBCARRIERS = 1 << 16
DBM_RANGE = (-300.0, 300.0)
WATT_DBM = 30.0


@dataclass(frozen=True)
class System:
    """Hardware and link budget. The defaults are the paper's setting.

    Use :func:`dataclasses.replace` to derive one system from another.

    Attributes:
        tx, rx, irs: Planar arrays as (horizontal, vertical) element counts.
        tx_chains, rx_chains: RF chains at each end.
        streams: Data streams, Ns.
        subcarriers: OFDM subcarriers, K. One is narrowband.
        bandwidth_hz: Subcarrier k lies ``k * bandwidth_hz / K`` above the carrier.
        power_dbm: Total transmit power, split evenly over subcarriers; a number or a ``[B]`` tensor.
        noise_dbm: Noise power on each subcarrier.
        spacing: Element spacing in wavelengths.
        irs_bits, analog_bits: Phase-shifter resolution; ``None`` is continuous.
        snr_db: If given, it sets ``power_dbm`` to ``noise_dbm + snr_db``, and is not kept.
        surface: What the IRS's elements can do: one of ``irstorch.surfaces``, or your own. ``None`` is ideal,
            with any phase at modulus one.
        carrier_hz: That of the first subcarrier, for ``squint`` and for a surface that depends on frequency.
        squint: The responses of paths follow each subcarrier's own frequency. Their amplitudes stay.
        irs_pattern: ``q``, which multiplies the power of each hop's paths by ``G cos(angle)**q``, with the
            angle from the IRS's normal, and by zero on the other face. ``None`` is isotropic.
        irs_spacing: The IRS's own pitch in wavelengths, as one number or (horizontal, vertical); by default
            ``spacing``.
        irs_gain: That ``G``. ``"area"`` is ``4 pi dx dy`` for a pitch of ``dx`` by ``dy`` wavelengths, the
            most that a passive element can have. ``"directivity"`` is ``2 (q + 1)`` at any pitch.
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
    squint: bool = False
    irs_pattern: float | None = None
    irs_spacing: tuple[float, float] | None = None
    irs_gain: str = "directivity"

    def __post_init__(self, snr_db: float | None) -> None:
        if snr_db is not None:
            power = checks.number("noise_dbm", self.noise_dbm) + checks.number("snr_db", snr_db)
            object.__setattr__(self, "power_dbm", power)
        for name, check in _FIELD_CHECKS.items():
            object.__setattr__(self, name, check(name, getattr(self, name)))
        for end, chains, elements in (
            ("tx", self.tx_chains, self.tx_elements),
            ("rx", self.rx_chains, self.rx_elements),
        ):
            if self.streams > chains:
                raise ValueError(f"streams={self.streams} needs as many RF chains, but {end}_chains={chains}")
            if chains > elements:
                raise ValueError(f"{end}_chains={chains} exceeds the {elements} antennas of {end}")
        if self.irs_gain == "area" and (self.irs_pattern or 0) < 1:
            raise ValueError(
                "irs_gain=area needs an irs_pattern of 1 or more, since the area that a wave meets falls as "
                f"the cosine of its angle; got {self.irs_pattern}"
            )
        if self.surface is not None:
            check_surface(self.surface, self)

    @property
    def frequencies_hz(self) -> list[float]:
        """Of the K subcarriers."""
        return [self.carrier_hz + k * self.bandwidth_hz / self.subcarriers for k in range(self.subcarriers)]

    @property
    def irs_pitch(self) -> tuple[float, float]:
        """``irs_spacing``, or else ``spacing`` both ways."""
        return self.irs_spacing or (self.spacing, self.spacing)

    @property
    def tx_elements(self) -> int:
        """Transmit antennas, Nt."""
        return math.prod(self.tx)

    @property
    def rx_elements(self) -> int:
        """Receive antennas, Nr."""
        return math.prod(self.rx)

    @property
    def irs_elements(self) -> int:
        """Reflecting elements, M."""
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
    """Refuse what a network was not built for."""
    if wrong := [
        f"{name}={value}, and this has {met[name]}" for name, value in built.items() if met[name] != value
    ]:
        raise ValueError(f"this network was built for {'; '.join(wrong)}. Train one for this setting")


def watts(dbm: Any) -> Any:
    """Of a number or a tensor."""
    return 10 ** (dbm / 10 - 3)


def amplitudes(power_dbm: float | Tensor, unit_dbm: float, shares: int, like: Tensor) -> Tensor:
    """``[B]`` values ``sqrt(power / (unit * shares))``, with the batch, device and precision of ``like``."""
    real, shape = to_real(like.dtype), like.shape[:1]
    if not isinstance(power_dbm, Tensor):
        return like.new_full(shape, 10 ** ((power_dbm - unit_dbm) / 20) / shares**0.5, dtype=real)
    level_db = power_dbm.to(like.device, torch.promote_types(power_dbm.dtype, real)) - unit_dbm
    return 10 ** (level_db.expand(shape) / 20).to(real) / shares**0.5


def squints(system: System) -> bool:
    """Whether the subcarriers have responses of their own, which takes more than one."""
    return system.squint and system.subcarriers > 1


def _array(name: str, value: object) -> tuple[int, ...]:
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
    "subcarriers": lambda name, value: checks.integer(name, value, 1, MAX_SUBCARRIERS),
    "noise_dbm": lambda name, value: checks.number(name, value, *DBM_RANGE),
    "power_dbm": _power,
    "squint": checks.flag,
    "irs_pattern": lambda name, value: None if value is None else checks.number(name, value, 0, 100),
    "irs_spacing": _pitch,
    "irs_gain": lambda name, value: checks.choice(name, value, ("directivity", "area")),
}


def has_many_powers(system: System) -> bool:
    """Whether each channel of the batch has a power of its own."""
    return isinstance(system.power_dbm, Tensor) and system.power_dbm.numel() > 1


def tiled_system(system: System, count: int) -> System:
    """For a batch that is repeated ``count`` times, with its powers."""
    if not has_many_powers(system):
        return system
    return replace(system, power_dbm=torch.cat([system.power_dbm] * count))  # type: ignore[list-item]
