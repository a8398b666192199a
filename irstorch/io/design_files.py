"""Design files: what to set the hardware to."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..physics.design import AnyDesign, Design, MultiUserDesign, check_shapes, expected_shapes
from ..physics.system import System
from .archive import open_archive, write_archive
from .disk import PathLike

FORMAT_VERSION = 1
_ELEMENT_ORDER = "index = horizontal * vertical_count + vertical, counted from 0"
_REAL_FIELDS = ("bandwidth_hz", "power_dbm", "noise_dbm", "spacing")


def save_designs(design: AnyDesign, system: System, path: PathLike, rate: Tensor | None = None) -> None:
    """Write designs, their system and optionally their ``[B]`` rates as ``.npz`` or ``.mat``, by suffix.

    On few-bit hardware the file also holds integer codes: a phase is ``2 pi code / 2**bits``, and the
    code -1 marks an IRS that is switched off.
    """
    users = design.analog_combiner.shape[1] if isinstance(design, MultiUserDesign) else None
    check_shapes(design, system, len(design.irs), users)
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "element_order": _ELEMENT_ORDER}
    arrays |= {} if users is None else {"group_size": users}
    arrays |= {name: part.numpy(force=True) for name, part in design._asdict().items()}
    for name in ("irs", "analog_precoder", "analog_combiner"):
        if bits := system.irs_bits if name == "irs" else system.analog_bits:
            cells = np.angle(arrays[name].astype(complex)) * 2**bits / (2 * math.pi)
            if np.abs(cells - cells.round()).max() > 1e-2:
                raise ValueError(f"design.{name} is not on the system's {bits}-bit grid")
            arrays[f"{name}_code"] = np.where(arrays[name] == 0, -1, cells.round() % 2**bits).astype(np.int32)
    for field in fields(system):
        value = getattr(system, field.name)
        value = value.numpy(force=True) if isinstance(value, Tensor) else value or 0  # 0 bits: continuous
        arrays[f"system_{field.name}"] = np.asarray(value, dtype=float)
    if rate is not None:
        arrays["rate"] = rate.numpy(force=True)
    write_archive(path, arrays)


def load_designs(path: PathLike, dtype: torch.dtype = torch.float32) -> tuple[Any, System]:
    """The designs and the system in a file from :func:`save_designs`, at the real precision ``dtype``."""
    with open_archive(path, "design file") as archive:
        archive.check_version(FORMAT_VERSION)
        settings: dict[str, Any] = {}
        for field in fields(System):
            values = archive.read(f"system_{field.name}").ravel().tolist()
            values = values if field.name in _REAL_FIELDS else [int(value) or None for value in values]
            settings[field.name] = values[0] if len(values) == 1 else values
        if isinstance(settings["power_dbm"], list):
            settings["power_dbm"] = torch.tensor(settings["power_dbm"], dtype=torch.float64)
        system = System(**settings)
        users = int(archive.read("group_size").item()) if "group_size" in archive else None
        parts, shapes = [], expected_shapes(system, archive.shape("irs")[0], users)
        for name, shape in zip(Design._fields, shapes, strict=True):
            part = torch.from_numpy(archive.read(name)).to(dtype.to_complex())
            # MATLAB drops trailing axes of size one.
            parts.append(part.reshape(*part.shape, *[1] * (len(shape) - part.ndim)))
        design = Design(*parts) if users is None else MultiUserDesign(*parts)
        check_shapes(design, system, len(design.irs), users)
        return design, system
