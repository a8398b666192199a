"""The stochastic channels of 3GPP TR 38.901, drawn by Sionna."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from ...numerics import Streams, checks, draws, to_complex
from ...physics import (
    LIGHT_SPEED,
    LINKS,
    DenseChannel,
    Sides,
    Spacing,
    System,
    area_gain,
    both_ways,
    is_capped,
    link_arrays,
    link_spacings,
    real_dtype,
    subcarrier_gains,
    surface_of,
    with_user_sides,
)
from .base import ChannelModel, TrackStreams
from .geometry import Geometry, Triple, velocities

SCENARIOS = ("umi", "uma", "inh")
_CARRIERS_HZ, _HEIGHTS_M = (0.5e9, 100e9), (1.5, 22.5)
_GROUND_LENGTHS_M, _INDOOR_LENGTHS_M = (10, 5000), (1, 150)
_ZEROS = (0.0, 0.0, 0.0)
_LAYOUT = (  # the settings that are those of a Geometry
    *("tx_position_m", "irs_position_m", "user_center_m", "user_region_m"),
    *("tx_orientation_deg", "irs_orientation_deg", "speed_mps", "frame_s"),
)
Array = tuple[tuple[int, int], Spacing]


@dataclass(frozen=True)
class TR38901(ChannelModel):
    """Draws 3GPP TR 38.901 channels with Sionna. It needs the extra ``irstorch[sionna]``.

    The three links are independent drops of the standard's model, with path loss and shadowing, at
    ``system.carrier_hz``. Along a track, the phases of the rays follow their Doppler shifts, while their
    angles and powers stay constant. Config name: ``data=tr38901``.

    - The IRS is a panel of isotropic, vertically polarised elements: a user terminal for the TX, and a base
      station for the users. So it also reflects scattered rays that arrive from behind. A user behind it
      is reached only by a two-sided surface. At a spacing under 0.28, its elements' gain is ``4 pi dx dy``.
    - A layout outside the standard's ranges is refused. The carrier must be from 0.5 to 100 GHz. In UMi and
      UMa, the users and the IRS must be 1.5 to 22.5 m high, the TX at least 1.5 m, and each link 10 to
      5,000 m long on the ground. In InH, each link must be 1 to 150 m long.
    - Sionna sums the rays, so the result is a :class:`DenseChannel`. :class:`Expert`, :class:`MO` and
      :class:`GMD` need paths, and cannot use it.
    - Each sample takes its own calls to Sionna. This makes it the same in any batch, but slow. For training,
      store a data set first, with ``data.split=train save.channels=true`` or :func:`save_channels`.

    Attributes:
        scenario: ``"umi"`` (urban microcell) or ``"uma"`` (urban macrocell), both with outdoor users, or
            ``"inh"`` (indoor open office).
        line_of_sight: The state of the links (tr, ti, ir): ``True``, ``False``, or ``None`` to draw it with
            the standard's probability.
        tx_position_m: (x, y, z) of the TX, in the coordinate frame of :class:`Geometry`.
        irs_position_m: (x, y, z) of the IRS.
        user_center_m: (x, y, z) of the centre of the box in which the users are uniformly distributed.
        user_region_m: The side lengths of that box.
        tx_orientation_deg: (yaw, pitch, roll) of the TX array.
        irs_orientation_deg: (yaw, pitch, roll) of the IRS. The users' arrays always face +x.
        speed_mps: The users' speed, or the (low, high) of a uniform distribution. It needs a source with
            ``frames``.
        frame_s: The time from one frame of a track to the next.
    """

    scenario: str = "umi"
    line_of_sight: tuple[bool | None, bool | None, bool | None] = (False, True, True)
    tx_position_m: Triple = (0.0, 0.0, 10.0)
    irs_position_m: Triple = (50.0, 20.0, 6.0)
    user_center_m: Triple = (50.0, 0.0, 1.5)
    user_region_m: Triple = (20.0, 16.0, 0.0)
    tx_orientation_deg: Triple = (0.0, 0.0, 0.0)
    irs_orientation_deg: Triple = (-90.0, 0.0, 0.0)
    speed_mps: float | tuple[float, float] = 0.0
    frame_s: float = 1e-3

    def __post_init__(self) -> None:
        checks.choice("scenario", self.scenario, SCENARIOS)
        states = checks.entries("line_of_sight", self.line_of_sight, 3, "tr, ti, ir")
        vars(self)["line_of_sight"] = tuple(
            x if x is None else checks.flag("line_of_sight", x) for x in states
        )
        layout = self._layout()
        vars(self).update({name: getattr(layout, name) for name in _LAYOUT})
        self._check_ranges()

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> DenseChannel:
        if system is None:
            raise ValueError(
                "these matrices have the sizes of a System: SyntheticChannels(TR38901(), system=system)"
            )
        checks.number("carrier_hz, in TR 38.901,", system.carrier_hz, *_CARRIERS_HZ)
        with _own_random_numbers():
            tr, ti, ir = (partial(self._link, link=link, system=system) for link in range(len(LINKS)))
            links = tr(streams), streams.once_a_group(ti), ir(streams)
        channel = DenseChannel(*(x.to(streams.device, to_complex(real_dtype(dtype))) for x in links))
        if is_capped(system):
            amplitude = area_gain(system) ** 0.5
            channel = channel._replace(ti=amplitude * channel.ti, ir=amplitude * channel.ir)
        if not self._layout().reaches_behind():
            return channel
        behind = self._layout().sides(streams)
        if surface_of(system).two_sided:
            return with_user_sides(channel, Sides(behind))
        return channel._replace(ir=channel.ir * ~behind[:, None, None, None])

    def _check_ranges(self) -> None:
        """Refuse a layout for which the standard's path loss does not hold (its table 7.4.1-1)."""
        indoor, where = self.scenario == "inh", f"in TR 38.901 {self.scenario},"
        center, half = torch.tensor(self.user_center_m), torch.tensor(self.user_region_m) / 2
        tx, irs = torch.tensor(self.tx_position_m), torch.tensor(self.irs_position_m)
        if not indoor:
            checks.number(f"{where} the height of the TX", self.tx_position_m[2], _HEIGHTS_M[0])
            checks.number(f"{where} the height of the IRS", self.irs_position_m[2], *_HEIGHTS_M)
            for height in (center[2] - half[2], center[2] + half[2]):
                checks.number(f"{where} the height of each user", round(float(height), 3), *_HEIGHTS_M)
        links = {"TX-RX": (tx - center, half), "TX-IRS": (tx - irs, 0 * half), "IRS-RX": (irs - center, half)}
        for name, (line, spread) in links.items():
            for sides in ((line.abs() - spread).clamp_min(0), line.abs() + spread):
                length = round(float(sides[: 3 if indoor else 2].norm()), 3)
                limits = _INDOOR_LENGTHS_M if indoor else _GROUND_LENGTHS_M
                checks.number(f"{where} the length in metres of the {name} link", length, *limits)

    def _layout(self) -> Geometry:
        return Geometry(**{name: getattr(self, name) for name in _LAYOUT})

    def _link(self, streams: Streams, link: int, system: System) -> Tensor:
        """``[B, K, rows, columns]``. Sionna has one generator, so each sample is a call with its own seed."""
        users, frames = (streams.first, streams.frames) if isinstance(streams, TrackStreams) else (streams, 1)
        arrival, departure = zip(link_arrays(system)[link], link_spacings(system)[link], strict=True)
        model = _sionna_model(self.scenario, system.carrier_hz, arrival, departure)
        tx = self.tx_position_m, self.tx_orientation_deg
        irs = self.irs_position_m, self.irs_orientation_deg
        start, sight = irs if LINKS[link] == "ir" else tx, self.line_of_sight[link]
        places, motions = self._layout().positions(users).tolist(), velocities(users, self.speed_mps).tolist()
        seeds, matrices = draws.mix(users.states, link).tolist(), []
        for seed, place, motion in zip(seeds, places, motions, strict=True):
            end, velocity = (irs, _ZEROS) if LINKS[link] == "ti" else ((place, _ZEROS), motion)
            for generator in _generators():
                generator.manual_seed(seed % 2**63)
            model.reset_topology()  # or what it draws would depend on the last sample
            model.set_topology(
                *(_row(x[0]) for x in (end, start)),
                *(_row(x[1]).deg2rad() for x in (end, start)),
                _row(velocity),
                torch.tensor([[self.scenario == "inh"]], device="cpu"),
                los="random" if sight is None else sight,
            )
            gains, delays = model(frames, 1 / self.frame_s)
            delays = delays.flatten().double() + math.dist(start[0], end[0]) / LIGHT_SPEED
            matrices.append(_matrices(gains[0, 0, :, 0], delays, (arrival[0], departure[0]), system))
        by_time = torch.stack(matrices, 1)
        return streams.by_frame(by_time) if isinstance(streams, TrackStreams) else by_time[0]


def _matrices(gains: Tensor, delays: Tensor, shapes: tuple[tuple[int, int], ...], system: System) -> Tensor:
    """Sionna's ``[rows, columns, clusters, T]`` coefficients as ``[T, K, rows, columns]``.

    Its panels count their elements downwards, and ours upwards.
    """
    upwards = gains.unflatten(1, shapes[1]).unflatten(0, shapes[0]).flip(1, 3).reshape(gains.shape)
    turns = subcarrier_gains(torch.ones_like(delays) + 0j, delays, system.subcarriers, system.bandwidth_hz)
    return torch.einsum("rclt,lk->tkrc", upwards, turns.to(upwards.dtype))


def _row(values: Any) -> Tensor:
    return torch.tensor([[values]], dtype=torch.float32, device="cpu")


@cache
def _config() -> Any:
    try:
        # Importing Sionna gives every device's generator a new seed.
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            from sionna.phy import config
    except ImportError as error:
        raise ValueError("TR38901 needs the extra irstorch[sionna]: pip install sionna-no-rt") from error
    return config


def _generators() -> list[torch.Generator]:
    """Those from which Sionna draws on the CPU. Its own ``config.seed`` would reset each GPU's too."""
    return [_config().torch_rng("cpu"), torch.default_generator]


@contextmanager
def _own_random_numbers() -> Iterator[None]:
    """Leave Sionna's and torch's generators as they were."""
    states = [(generator, generator.get_state()) for generator in _generators()]
    try:
        with torch.inference_mode(False):
            yield
    finally:
        for generator, state in states:
            generator.set_state(state)


@lru_cache(maxsize=6)
def _sionna_model(scenario: str, carrier_hz: float, terminal: Array, station: Array) -> Any:
    from sionna.phy.channel import tr38901

    common = {"carrier_frequency": carrier_hz, "precision": "single", "device": "cpu"}

    def panel(shape: tuple[int, int], spacing: Spacing) -> Any:
        across, up = both_ways(spacing)
        pitch = {"element_horizontal_spacing": across, "element_vertical_spacing": up}
        return tr38901.PanelArray(shape[1], shape[0], "single", "V", "omni", **pitch, **common)

    kind = {"umi": tr38901.UMi, "uma": tr38901.UMa, "inh": tr38901.InH}[scenario]
    outdoor = {} if scenario == "inh" else {"o2i_model": "low"}
    return kind(
        ut_array=panel(*terminal), bs_array=panel(*station), direction="downlink", **outdoor, **common
    )
