"""The factors of a total channel: the map from each end's antennas to its paths, and the core between."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import derived, linalg, right_product, take_rows
from ..propagation.paths import kron_rows


class ProjectedBeams(NamedTuple):
    """Beams whose projection on an aperture's basis is already known."""

    matrix: Tensor
    projection: Tensor


Beams = Tensor | ProjectedBeams


def matrix_of(beams: Beams) -> Tensor:
    return beams.matrix if isinstance(beams, ProjectedBeams) else beams


class Aperture:
    """The map for dense matrices, whose basis is the identity."""

    def project(self, beams: Beams) -> Tensor:
        """``basis^H @ beams``."""
        return matrix_of(beams)

    def expand(self, weights: Tensor) -> Tensor:
        """``basis @ weights``."""
        return weights

    def overlap(self, weights: Tensor) -> Tensor:
        """``project(expand(weights))``, without going to the antennas."""
        return weights

    def compress(self, weights: Tensor) -> Tensor:
        """``expand`` in orthonormal coordinates, of which there are no more than paths."""
        return weights

    def decompress(self, coordinates: Tensor) -> Tensor:
        """From the coordinates of ``compress`` to antennas."""
        return coordinates


class SteeringAperture(Aperture):
    """The map whose basis is the responses of the paths that touch this end, direct paths first.

    Args:
        factors: The horizontal and vertical factors of the responses, conjugated.
        gains: ``[B, L, K]``, of each of the two links.
    """

    def __init__(self, factors: tuple[Tensor, Tensor], gains: tuple[Tensor, Tensor]) -> None:
        self._factors, self._gains = factors, gains
        self._wide = factors[0].shape[2] * factors[1].shape[2] > factors[0].shape[1]

    @derived
    def real(self) -> Tensor:
        """``[B, L]``, false for padding."""
        return torch.cat([link[..., 0] for link in self._gains], 1) != 0

    def project(self, beams: Beams) -> Tensor:
        return beams.projection if isinstance(beams, ProjectedBeams) else self._adjoint @ beams

    def expand(self, weights: Tensor) -> Tensor:
        return (weights.mH @ self._adjoint).mH

    def overlap(self, weights: Tensor) -> Tensor:
        return self.gram @ weights

    def compress(self, weights: Tensor) -> Tensor:
        return self._root.to(weights.dtype) @ weights if self._wide else self.expand(weights)

    def decompress(self, coordinates: Tensor) -> Tensor:
        if not self._wide:
            return coordinates
        weights = torch.linalg.solve_triangular(self._root, coordinates.to(self._root.dtype), upper=True)
        return self.expand(weights.to(coordinates.dtype))

    def responses(self, index: Tensor | None = None) -> Tensor:
        """``[B, n, N]``, for the ``[B, n]`` paths given or for all."""
        sides = self._factors if index is None else (take_rows(side, index) for side in self._factors)
        return kron_rows(*sides).conj().resolve_conj()

    @derived
    def gram(self) -> Tensor:
        """``basis^H @ basis``."""
        horizontal, vertical = (side @ side.mH for side in self._factors)
        return horizontal * vertical

    @derived
    def _adjoint(self) -> Tensor:
        return kron_rows(*self._factors)

    @derived
    def _root(self) -> Tensor:
        # Padding is masked so that its angles cannot reach the result, even through rounding.
        horizontal, vertical = ((side * self.real[..., None]).mH for side in self._factors)
        ridge = 2e-15 * self.real.shape[1] * horizontal.shape[1] * vertical.shape[1]
        return linalg.root(linalg.gram(horizontal) * linalg.gram(vertical), ridge)


NO_GRADIENT = (
    "this surface has no slopes in closed form. Use autograd, or subclass irstorch.Refiner, "
    "which works on the ideal surface first"
)


class Core(ABC):
    """The middle factor in ``H[k] = rx_basis @ G[k] @ tx_basis^H``, under fixed IRS coefficients."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """``G`` as ``[B, Lr, K, Lt]``."""

    @abstractmethod
    def apply(self, weights: Tensor) -> Tensor:
        """``G[k] @ weights``, from ``[B, Lt, n]`` to ``[B, Lr, n, K]``."""

    @abstractmethod
    def adjoint(self, weights: Tensor) -> Tensor:
        """``sum(G[k]^H @ weights[k])``, from ``[B, Lr, n, K]`` to ``[B, Lt, n]``."""

    @abstractmethod
    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Backpropagate a gradient in ``apply(weights)`` to the IRS coefficients and to ``weights``."""


class MatrixCore(Core):
    """``G`` itself, for the surfaces whose effect does not factor."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def matrix(self) -> Tensor:
        return self._matrix

    def apply(self, weights: Tensor) -> Tensor:
        return right_product(self._matrix, weights).mT

    def adjoint(self, weights: Tensor) -> Tensor:
        return self._matrix.flatten(1, 2).mH @ weights.mT.flatten(1, 2)

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        raise ValueError(NO_GRADIENT)
