"""Network parameters from Touchstone files or arrays: a surface's coupling, and its states."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...channels import Coupling
from ...numerics import warn
from ...physics import Tabulated
from ..archive import Archive, open_archive
from ..disk import PathLike, checked_names, existing_file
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


def load_coupling(
    path: PathLike,
    structural: bool = False,
    reference_ohm: float = 50.0,
    *,
    names: Mapping[str, str] | None = None,
) -> Coupling:
    """Read the mutual coupling of an IRS from a scattering matrix or an impedance matrix in a file.

    The ports must be in the order of the IRS elements. The file's reference impedance has no effect on the
    channel. Config name: ``data.coupling=PATH``.

    Args:
        path: A Touchstone file of up to 100 MB with a port for each element, which needs the extra
            ``irstorch[touchstone]``. Or an ``.npz``, ``.mat`` or ``.pt`` file with either the array ``S`` or
            the array ``Z`` (ohms). That is ``[M, M]``, or ``[F, M, M]`` or ``[M, M, F]`` with
            ``frequencies_hz``.
        structural: Add the structural reflection to the direct link, as in :class:`Coupling`.
        reference_ohm: The reference impedance at which the passivity of the array ``Z`` is checked.
        names: The file's own names for ``S``, ``Z`` or ``frequencies_hz``, as ``{"Z": "Z_panel"}``.

    Returns:
        The :class:`Coupling`, for ``coupling(channel, system)`` or for ``coupling=`` of a channel source.
    """
    named = checked_names(names, ["Z", "S", "frequencies_hz"])
    if is_touchstone(path):
        if named:
            raise ValueError("names is for a file of arrays, and this is a Touchstone file")
        frequencies, scattering = read_network(existing_file(path, "Touchstone file"))
        return Coupling(scattering, frequencies, structural)
    with open_archive(path, "coupling file") as archive:
        kinds = [kind for kind in "SZ" if kind in named] or [kind for kind in "SZ" if kind in archive]
        if len(kinds) == 2:
            raise ValueError("there are both S and Z, which may disagree; choose one, as names={'S': 'S'}")
        if not kinds:
            raise ValueError(f"{archive.missing('S', 'Z')}. Name one, as names={{'Z': NAME}}")
        matrices, known = archive.read(named.get(kinds[0], kinds[0])), frequencies_in(archive, named)
        if matrices.ndim == 3 and matrices.shape[0] == matrices.shape[1]:
            if matrices.shape[1] == matrices.shape[2] > 1:
                raise ValueError("with as many frequencies as ports, the order of the axes is ambiguous")
            matrices = matrices.transpose(2, 0, 1)
        if kinds == ["S"]:
            return Coupling(matrices, known, structural)
        return Coupling.from_impedance(matrices, reference_ohm, known, structural)


def frequencies_in(archive: Archive, names: Mapping[str, str]) -> np.ndarray | None:
    """Return the array ``frequencies_hz``, if the file has it or the user named it."""
    name = names.get("frequencies_hz", "frequencies_hz")
    return archive.read(name).ravel() if name in archive or "frequencies_hz" in names else None
