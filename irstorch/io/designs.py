"""Design files, which hold the IRS coefficients, precoders and combiners with their system."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import settings_of, to_complex
from ..physics import (
    ARCHITECTURES,
    SURFACES,
    Analog,
    AnyDesign,
    Design,
    MultiUserDesign,
    Surface,
    System,
    Tabulated,
    check_shapes,
    expected_shapes,
    is_capped,
    squints,
)
from .archive import Archive, json_array, open_archive, write_archive
from .disk import PathLike

# A file gets the lowest version that can hold it, so that an earlier release refuses only what it would
# misread: 2 for another surface, squint or any of _LATER_FIELDS, 3 for irs_gain="area", 4 for an
# element gain that is capped, and 5 for an analog architecture that is not fully connected.
FORMAT_VERSION = 5
_ELEMENT_ORDER = "index = horizontal * vertical_count + vertical, counted from 0"
_REAL_FIELDS = (
    "bandwidth_hz",
    "power_dbm",
    "noise_dbm",
    "spacing",
    "carrier_hz",
    "irs_pattern",
    "irs_spacing",
)
_LATER_FIELDS = ("irs_pattern", "irs_spacing")
_ANALOGS = ("tx_analog", "rx_analog")
_FIELDS = [
    field.name for field in fields(System) if field.name not in ("surface", "irs_gain", "squint", *_ANALOGS)
]


def save_designs(design: AnyDesign, system: System, path: PathLike, rate: Tensor | None = None) -> None:
    """Write a batch of designs and their system to a file that :func:`load_designs` reads.

    With quantised phases the file also holds the integer arrays ``irs_code``, ``analog_precoder_code`` and
    ``analog_combiner_code``. A phase is ``2 pi code / 2**bits``, and the code -1 marks an IRS that is
    switched off, or an antenna that a chain does not drive. For a :class:`Tabulated` surface, ``irs_state``
    holds the state numbers.

    Args:
        design: A :class:`Design` or a :class:`MultiUserDesign` of ``B`` samples.
        system: The system for which they were made.
        path: The file to write. Its suffix, ``.npz`` or ``.mat``, selects the format.
        rate: Optional ``[B]`` rates in bit/s/Hz, which are stored as the array ``rate``.
    """
    users = design.analog_combiner.shape[1] if isinstance(design, MultiUserDesign) else None
    check_shapes(design, system, len(design.irs), users)
    arrays: dict[str, Any] = {"format_version": 1, "element_order": _ELEMENT_ORDER}
    arrays |= {} if system.surface is None else _surface_arrays(system.surface, design.irs, system)
    arrays |= {} if users is None else {"group_size": users}
    arrays |= {name: part.numpy(force=True) for name, part in design._asdict().items()}
    grids = {
        "irs": system.irs_bits,
        "analog_precoder": system.tx_end.bits,
        "analog_combiner": system.rx_end.bits,
    }
    for name, bits in grids.items():
        if bits:
            cells = np.angle(arrays[name].astype(complex)) * 2**bits / (2 * math.pi)
            if np.abs(cells - cells.round()).max() > 1e-2:
                if name == "irs" and system.surface is not None:  # it may count its bits in its own way
                    continue
                raise ValueError(f"design.{name} is not on the system's {bits}-bit grid")
            arrays[f"{name}_code"] = np.where(arrays[name] == 0, -1, cells.round() % 2**bits).astype(np.int32)
    for name in _FIELDS:
        value = getattr(system, name)
        if name in _LATER_FIELDS:
            if value is None:
                continue
            arrays["format_version"] = 2
        value = value.numpy(force=True) if isinstance(value, Tensor) else value or 0  # 0 bits: continuous
        arrays[f"system_{name}"] = np.asarray(value, dtype=float)
    if system.squint or squints(system):
        arrays |= {"format_version": 2, "system_squint": 1.0}
    if is_capped(system):
        arrays |= {"format_version": 4, "system_irs_gain_capped": 1}
    if system.irs_gain == "area":
        arrays |= {"format_version": 3, "system_irs_gain_from_area": 1}
    if not system.is_fully_connected:
        names = {name: _analog_name(getattr(system, name)) for name in _ANALOGS}
        arrays |= {"format_version": 5, "analog_json": json_array(names)}
    if rate is not None:
        arrays["rate"] = rate.numpy(force=True)
    write_archive(path, arrays)


def load_designs(
    path: PathLike,
    dtype: torch.dtype = torch.float32,
    surface: Surface | None = None,
    tx_analog: Analog | None = None,
    rx_analog: Analog | None = None,
) -> tuple[Any, System]:
    """Read the designs and their system from a file that :func:`save_designs` wrote.

    Args:
        path: The ``.npz`` or ``.mat`` file.
        dtype: The real precision, ``torch.float32`` or ``torch.float64``.
        surface: An instance of your own surface class, if the designs were made for one. It is needed because
            a file never causes an import.
        tx_analog: Likewise an instance of your own analog architecture at the TX.
        rx_analog: The same at the RX.

    Returns:
        The pair ``(design, system)``, with a :class:`Design` or a :class:`MultiUserDesign` on the CPU.
    """
    with open_archive(path, "design file", FORMAT_VERSION) as archive:
        settings: dict[str, Any] = {"surface": _surface(archive, surface)}
        stored = archive.json("analog_json") or dict.fromkeys(_ANALOGS, "fully_connected")
        for name, given in zip(_ANALOGS, (tx_analog, rx_analog), strict=True):
            settings[name] = given or stored.get(name)
            if _analog_name(settings[name]) != stored.get(name) or not (
                given or settings[name] in ARCHITECTURES
            ):
                raise ValueError(
                    f"these designs have the {name} {stored.get(name)}. If that is your own class, "
                    f"pass an instance to load_designs as {name}=, and otherwise nothing"
                )
        for name in _FIELDS:
            if name in ("carrier_hz", *_LATER_FIELDS) and f"system_{name}" not in archive:
                continue
            values = archive.read(f"system_{name}").ravel().tolist()
            values = values if name in _REAL_FIELDS else [int(value) or None for value in values]
            settings[name] = values[0] if len(values) == 1 else values
        if isinstance(settings["power_dbm"], list):
            settings["power_dbm"] = torch.tensor(settings["power_dbm"], dtype=torch.float64)
        system = _with_stored_physics(System(**settings), archive)
        users = archive.integer("group_size")
        parts: list[Any] = [archive.read(name) for name in Design._fields]
        for index, shape in enumerate(expected_shapes(system, len(parts[0]), users)):
            part = torch.from_numpy(parts[index]).to(to_complex(dtype))
            # MATLAB drops trailing axes of size one.
            parts[index] = part.reshape(*part.shape, *[1] * (len(shape) - part.ndim))
        design = Design(*parts) if users is None else MultiUserDesign(*parts)
        check_shapes(design, system, len(design.irs), users)
        return design, system


def _analog_name(analog: str | Analog) -> str:
    return analog if isinstance(analog, str) else type(analog).__name__


def _with_stored_physics(system: System, archive: Archive) -> System:
    """Return the system with the squint and the element gain for which the designs were made."""
    if "system_squint" in archive or squints(system):
        system = replace(system, squint="system_squint" in archive)
    if "system_irs_gain_from_area" in archive:
        return replace(system, irs_gain="area")
    uncapped = is_capped(system) and "system_irs_gain_capped" not in archive
    return replace(system, irs_gain="directivity") if uncapped else system


def _surface_arrays(surface: Surface, irs: Tensor, system: System) -> dict[str, Any]:
    """A built-in surface's name and arguments, and a user's class, as JSON; its tables as arrays."""
    name = next((name for name, kind in SURFACES.items() if type(surface) is kind), None)
    settings = settings_of(surface) if name else {}
    arrays = {
        f"surface_{key}": settings.pop(key) for key in list(settings) if isinstance(settings[key], np.ndarray)
    }
    record = {"name": name, "class": type(surface).__name__, "settings": settings}
    if isinstance(surface, Tabulated):
        states = surface.state_numbers(irs, system).where((irs != 0).any(1, keepdim=True), -1)
        arrays["irs_state"] = states.numpy(force=True).astype(np.int32)
    return arrays | {"format_version": 2, "surface_json": json_array(record)}


def _surface(archive: Archive, given: Surface | None) -> Surface | None:
    record = archive.json("surface_json")
    if record is None:
        if given is not None:
            raise ValueError("these designs are for the ideal surface, so leave out surface=")
        return None
    if given is not None or record["name"] not in SURFACES:
        if type(given).__name__ != record["class"]:
            raise ValueError(
                f"these designs are for a {record['class']}; pass one to load_designs as surface="
            )
        return given
    if record["name"] != "tabulated":
        return SURFACES[record["name"]](**record["settings"])
    if "surface_frequencies_hz" not in archive:
        return Tabulated(archive.read("surface_states").ravel())
    return Tabulated(archive.read("surface_states"), archive.read("surface_frequencies_hz").ravel())
