"""A unit cell's states in Touchstone files, one for each state. scikit-rf reads them."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.notices import warn
from ...physics.surfaces.tabulated import Tabulated
from ..disk import existing_file
from .tables import read_text

_SUFFIX = re.compile(r"\.([syz]\d+p|ts)", re.IGNORECASE)
# As in 0.5, 0p5V or bias_-3. A hyphen that follows a letter or a digit is no sign.
_NUMBER_IN_NAME = re.compile(r"((?:(?<![a-z0-9])-)?\d+(?:[.,p]\d+)?)")


def is_touchstone(path: Any) -> bool:
    """Whether ``path`` is a list of files, a folder, or a file with one of Touchstone's suffixes."""
    place = Path(str(path)).expanduser()
    return isinstance(path, list | tuple) or place.is_dir() or bool(_SUFFIX.fullmatch(place.suffix))


def states_from_touchstone(path: Any, parameter: str | None) -> Tabulated:
    """The states that ``parameter``, such as ``"S21"``, takes in the files. By default it is S11."""
    files = _files(path)
    frequencies, matrices = zip(*map(read_network, files), strict=True)
    for file, own, matrix in zip(files, frequencies, matrices, strict=True):
        if matrix.shape != matrices[0].shape or not np.allclose(own, frequencies[0], rtol=1e-9, atol=0):
            raise ValueError(f"{file} has other frequencies or ports than {files[0]}")
    ports = matrices[0].shape[1]
    if parameter is None and ports > 1:
        warn(f"these files have {ports} ports, and S11 is taken; to choose, pass names={{'states': 'S11'}}")
    found = re.fullmatch(r"s\(?(\d),?(\d)\)?", (parameter or "S11").lower())
    if not found or not all(1 <= int(port) <= ports for port in found.groups()):
        raise ValueError(f"{parameter} is no parameter of files with {ports} port(s)")
    states = np.stack([matrix[:, int(found[1]) - 1, int(found[2]) - 1] for matrix in matrices])
    return Tabulated(states, frequencies[0])


def read_network(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The ``[F]`` frequencies in Hz and the ``[F, ports, ports]`` scattering parameters of one file."""
    try:
        from skrf.io.touchstone import Touchstone  # not skrf.Network, which would first try to unpickle it
    except ImportError as error:
        raise ValueError(
            "Touchstone files need scikit-rf: install irstorch with the extra [touchstone]"
        ) from error
    try:
        stream = io.StringIO(read_text(file), newline=None)
        stream.name = file.name.lower()  # its suffix tells the number of ports
        network = Touchstone(stream)
        frequencies, matrices = network.get_sparameter_arrays()
    except Exception as error:  # the parser raises many exception types for damaged input
        raise ValueError(f"{file} cannot be read as a Touchstone file: {error}") from error
    if not len(frequencies):
        raise ValueError(f"{file} holds no data")
    if network.version != "1.0" or network.parameter in "sz":
        return frequencies, matrices
    if network.parameter != "y":
        raise ValueError(f"{file} holds {network.parameter.upper()} parameters; export S, Y or Z")
    # Version 1 stores Y times R, which scikit-rf multiplies by R again. Two ports are listed by column.
    admittance, identity = network.s_flat.reshape(matrices.shape), np.eye(matrices.shape[1])
    admittance = admittance.swapaxes(1, 2) if len(identity) == 2 else admittance
    return frequencies, np.linalg.solve(identity + admittance, identity - admittance)


def _files(path: Any) -> list[Path]:
    if Path(str(path)).expanduser().is_dir():
        files = sorted(
            (x for x in Path(path).expanduser().glob("[!.]*") if _SUFFIX.fullmatch(x.suffix)), key=_by_numbers
        )
    else:
        files = [existing_file(own, "Touchstone file") for own in np.atleast_1d(path)]
    if len(files) < 2:
        raise ValueError(
            f"{path} has fewer than two Touchstone files, and each state needs its own; give "
            "the folder that holds them all, or a table"
        )
    return files


def _by_numbers(file: Path) -> list[Any]:
    """The parts of a name, with its numbers as numbers, so that 3 comes before 12."""
    parts = _NUMBER_IN_NAME.split(file.stem.lower())
    return [float(re.sub("[,p]", ".", part)) if index % 2 else part for index, part in enumerate(parts)]
