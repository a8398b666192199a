"""Channels from Sionna RT, which need not be installed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ...numerics import warn
from ...physics import ANGLES, LINKS, Channel, System, both_ways, squints
from .scene import Placement, angle_triples, to_channel


def from_sionna(
    tr: Any,
    ti: Any,
    ir: Any,
    system: System,
    *,
    tx_orientation: Any,
    irs_orientation: Any,
    rx_orientation: Any,
    irs_front_only: bool = False,
    max_paths: int | None = None,
    dtype: torch.dtype = torch.float32,
) -> Channel:
    """Convert three Sionna RT traces into a :class:`Channel` whose matrices equal Sionna's.

    It converts the angle convention, the array orientations, the padding and the carrier phase. Sionna RT is
    not a dependency; the conversion is checked with Sionna RT 2.2.0.

    - The antennas keep Sionna's order, with row 0 at the top.
    - Sionna's phase reference is the centre of an array. So convert again for another array size, element
      spacing or ``squint``.
    - Sionna's OFDM band is centred on the carrier, and irstorch's starts there. So subcarrier ``k`` here is
      Sionna's ``cfr`` at the offset ``k * bandwidth_hz / K``, and not Sionna's subcarrier ``k``.

    Args:
        tr: The paths from the TX to the users, as ``sionna.rt.Paths`` from one transmitter, traced with 1 x 1
            arrays of one polarisation. Or a mapping of the ``[users, paths]`` arrays ``gain`` (with the
            carrier phase), ``aod_az``, ``aod_zen``, ``aoa_az``, ``aoa_zen`` (radians) and ``delay``
            (seconds), in Sionna's convention.
        ti: The paths from the TX to the IRS, in the same form. With one receiver, all users share them.
        ir: The paths from the IRS to the users, in the same form.
        system: Gives the arrays, which are centred on the traced points, as Sionna's ``PlanarArray`` is.
        tx_orientation: The Sionna device of the TX, or its (alpha, beta, gamma) in radians, also as a Mitsuba
            point; or one of these for each user. It is required because paths do not record it. Values that
            look like degrees get a warning.
        irs_orientation: The orientation of the IRS, in the same form.
        rx_orientation: The orientation of the users' arrays, in the same form.
        irs_front_only: Drop the paths that meet the IRS from behind.
        max_paths: Keep only this many of the strongest paths of each link, at most 4,096.
        dtype: The real precision, ``torch.float32`` or ``torch.float64``.

    Returns:
        A :class:`Channel` with one sample for each user, and the strongest paths first.
    """
    panels = []
    for name, orientation, (columns, rows), (across, up) in (
        ("tx_orientation", tx_orientation, system.tx, both_ways(system.spacing)),
        ("irs_orientation", irs_orientation, system.irs, system.irs_pitch),
        ("rx_orientation", rx_orientation, system.rx, both_ways(system.spacing)),
    ):
        top_left = (0.0, -across * (columns - 1) / 2, up * (rows - 1) / 2)
        panels.append(
            Placement(_radians(name, orientation), top_left, True, squints(system) / system.carrier_hz)
        )
    links = [_arrays(name, paths) for name, paths in zip(LINKS, (tr, ti, ir), strict=True)]
    return to_channel(links, panels, irs_front_only, max_paths, dtype)


def _has(value: Any, attribute: str) -> bool:
    try:
        return hasattr(value, attribute)
    except RuntimeError:  # which Dr.Jit's floats raise for a component that they lack
        return False


def _angles(orientation: Any) -> Any:
    orientation = orientation.orientation if _has(orientation, "orientation") else orientation
    if all(_has(orientation, axis) for axis in "xyz"):  # a Mitsuba point, which keeps its components first
        return np.stack([np.ravel(getattr(orientation, axis)) for axis in "xyz"], 1).squeeze()
    if isinstance(orientation, Sequence) and not isinstance(orientation, str):
        return [np.squeeze(_angles(item)) for item in orientation]
    return orientation


def _radians(name: str, orientation: Any) -> np.ndarray:
    angles = _angles(orientation)
    angles = angle_triples(name, np.transpose(angles) if np.shape(angles) == (3, 1) else angles)
    if (largest := np.abs(angles).max()) > 2 * np.pi + 1e-3:
        warn(f"{name} reaches {largest:.4g}, which looks like degrees; Sionna's orientations are in radians")
    return angles


def _arrays(name: str, paths: Any) -> dict[str, np.ndarray]:
    if isinstance(paths, Mapping):
        if missing := [field for field in ("gain", *ANGLES) if field not in paths]:
            raise ValueError(f"{name} lacks the array {missing[0]}")
        return {field: np.atleast_2d(paths[field]) for field in ("gain", *ANGLES, "delay") if field in paths}
    if not hasattr(paths, "cir"):
        raise ValueError(
            f"{name} must be a sionna.rt.Paths or a mapping of arrays, got {type(paths).__name__}"
        )
    # Unlike paths.a, the impulse response includes the carrier phase.
    gain, delay = paths.cir(normalize_delays=False, out_type="numpy")
    users, rx_antennas, transmitters, tx_antennas, count, _ = gain.shape
    if transmitters != 1:
        raise ValueError(f"{name} was traced from {transmitters} transmitters; trace one at a time")
    if rx_antennas != 1 or tx_antennas != 1:
        raise ValueError(
            f"{name} was traced with {tx_antennas} and {rx_antennas} antennas; trace with 1 x 1 arrays "
            "of one polarisation, and irstorch adds the system's arrays"
        )
    parts = (delay, paths.phi_t, paths.theta_t, paths.phi_r, paths.theta_r)
    real = {
        k: np.asarray(v, dtype=float).reshape(users, count)
        for k, v in zip(("delay", *ANGLES), parts, strict=True)
    }
    return {"gain": gain.reshape(users, count), **real}
