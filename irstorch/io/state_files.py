"""Files of a surface's measured states."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..physics.surfaces.tabulated import Tabulated
from ._state_table import read_state_table
from ._touchstone import is_touchstone, read_touchstone
from .archive import open_archive
from .disk import ARRAY_SUFFIXES, PathLike, existing_file
from .text_tables import checked_names


def load_states(path: PathLike | Sequence[PathLike], *, names: Mapping[str, str] | None = None) -> Tabulated:
    """Read the measured reflection coefficients of an IRS element's states from a file.

    A table has a row for each state and frequency. Its columns are ``real`` and ``imag``, or ``amplitude``
    (or ``amplitude_db``) and ``phase_deg`` (or ``phase_rad``). For several frequencies it also has ``state``
    and ``frequency_hz`` (or ``frequency_mhz`` or ``frequency_ghz``). Other common headings, such as those of
    a field solver, are recognised too. Numbered states are sorted by their numbers. States
    with only a phase are lossless.

    An ``.npz``, ``.mat``, ``.npy`` or ``.pt`` file holds the array ``states`` as ``[S]``, or as ``[S, F]``
    with ``frequencies_hz``. Config name: ``surface=tabulated surface.path=FILE``.

    Args:
        path: A text table, a file of arrays, or Touchstone files. Touchstone needs the extra
            ``irstorch[touchstone]``, and one file for each state: give their folder, where they are sorted by
            the numbers in their names, or a list in your own order. A table or a Touchstone file may have up
            to 100 MB.
        names: The file's own headings or array names, as ``{"phase_deg": "arg", "state": "bias"}``. For
            Touchstone, the parameter that holds the states, as ``{"states": "S21"}``; the default is S11.

    Returns:
        A :class:`Tabulated` surface with these ``S`` states, at most 1,024.
    """
    if is_touchstone(path):
        named = checked_names(names, "states".__eq__, "{'states': 'S11'}")
        return read_touchstone(path, named.get("states"))
    file = existing_file(path, "file of states")  # type: ignore[arg-type]
    if file.suffix.lower() in ARRAY_SUFFIXES:
        return _from_arrays(file, names)
    try:
        return read_state_table(file, names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _from_arrays(file: Path, names: object) -> Tabulated:
    named = checked_names(names, {"states", "frequencies_hz"}.__contains__, "{'states': 'gamma'}")
    with open_archive(file, "file of states") as archive:
        usual = "states" if "states" in archive or file.stem not in archive else file.stem
        states = archive.read(named.get("states", usual))
        if "frequencies_hz" not in archive and "frequencies_hz" not in named:
            return Tabulated(states.squeeze())
        return Tabulated(states, archive.read(named.get("frequencies_hz", "frequencies_hz")).ravel())
