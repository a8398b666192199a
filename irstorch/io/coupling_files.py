"""A surface's scattering or impedance matrix, from a file."""

from ..channels.coupling import Coupling
from ._touchstone import is_touchstone, read_network
from .archive import open_archive
from .disk import PathLike, existing_file


def load_coupling(path: PathLike, structural: bool = False, reference_ohm: float = 50.0) -> Coupling:
    """Read the mutual coupling of an IRS from a scattering matrix or an impedance matrix in a file.

    The ports must be in the order of the IRS elements. Config name: ``data.coupling=PATH``.

    Args:
        path: A Touchstone file of up to 100 MB with a port for each element, which needs the extra
            ``irstorch[touchstone]``. Or an ``.npz``, ``.mat`` or ``.pt`` file with either the array ``S`` or
            the array ``Z`` (ohms). That is ``[M, M]``, or ``[F, M, M]`` or ``[M, M, F]`` with
            ``frequencies_hz``.
        structural: Add the structural reflection to the direct link, as in :class:`Coupling`.
        reference_ohm: The reference impedance for the array ``Z``. A Touchstone file states its own.

    Returns:
        The :class:`Coupling`, for ``coupling(channel, system)`` or for ``coupling=`` of a channel source.
    """
    if is_touchstone(path):
        frequencies, scattering = read_network(existing_file(path, "Touchstone file"))
        return Coupling(scattering, frequencies, structural)
    with open_archive(path, "coupling file") as archive:
        if "S" in archive and "Z" in archive:
            raise ValueError("there are both S and Z, which may disagree; keep one of them")
        if "S" not in archive and "Z" not in archive:
            raise ValueError(archive.missing("S", "Z"))
        matrices = archive.read("S" if "S" in archive else "Z")
        known = archive.read("frequencies_hz").ravel() if "frequencies_hz" in archive else None
        if matrices.ndim == 3 and matrices.shape[0] == matrices.shape[1]:
            if matrices.shape[1] == matrices.shape[2] > 1:
                raise ValueError("with as many frequencies as ports, the order of the axes is ambiguous")
            matrices = matrices.transpose(2, 0, 1)
        if "S" in archive:
            return Coupling(matrices, known, structural)
        return Coupling.from_impedance(matrices, reference_ohm, known, structural)
