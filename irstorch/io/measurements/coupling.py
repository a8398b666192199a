"""A surface's scattering or impedance matrix, from a file."""

from collections.abc import Mapping

import numpy as np

from ...channels.coupling import Coupling
from ..archive import Archive, open_archive
from ..disk import PathLike, checked_names, existing_file
from .touchstone import is_touchstone, read_network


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
