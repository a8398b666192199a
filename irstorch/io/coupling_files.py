"""A surface's scattering or impedance matrix, from a file."""

from ..channels.coupling import Coupling
from ._touchstone import is_touchstone, read_network
from .archive import open_archive
from .disk import PathLike, existing_file


def load_coupling(path: PathLike, structural: bool = False, reference_ohm: float = 50.0) -> Coupling:
    """Read the coupling of a surface whose ports are in the order of its elements.

    Args:
        path: A Touchstone file with a port for each element; or an ``.npz``, ``.mat`` or ``.pt`` file with
            the array ``S`` or ``Z``, as ``[M, M]``, or as ``[F, M, M]`` or ``[M, M, F]`` beside
            ``frequencies_hz``.
        structural: As in :class:`irstorch.Coupling`.
        reference_ohm: For the array ``Z``. A Touchstone file states its own.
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
