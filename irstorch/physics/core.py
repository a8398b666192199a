"""The part of a total channel that lies between its two apertures."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..numerics.linalg import right_product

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
