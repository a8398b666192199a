"""Phase retrieval with a noise floor: ``reading = |h0 + patterns @ h|^2 + floor``.

Readings are in units of their mean. Many fits run side by side, one a column: each has its own start and its
own weight on each reading, so that one batch serves a whole cross-validation.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import abs2, cis, linalg

_ROWS_AT_ONCE = 1 << 13  # in double precision
_PROJECTIONS, _MOMENTUM = 150, 0.9
_DESCENT_STEPS, _HISTORY = 150, 8  # of L-BFGS
# The spread in radians of the phases that a search starts from. Nearly equal ones suit a strong static path,
# and random ones a weak one.
_LEAST_SCATTER, _MOST_SCATTER = 0.3, 4.0
# A direction that the patterns excite with less than this share of the usual amplitude is left out, smoothly.
# Gain in it would explain a little noise, and no held-out reading could show that it is not there.
_WEAK_DIRECTION = 0.3
_SEARCH_ROWS = 12  # readings for each unknown, which are enough to find the right basin
_FLOOR_QUANTILE, _FLOOR_SHARE = 0.02, 0.9  # a floor starts just below the weakest readings


class Fits(NamedTuple):
    """``[1 + D, C]`` coordinates on a :class:`Retrieval`'s basis, and the ``[C]`` roots of their floors."""

    points: Tensor
    root_floor: Tensor

    def take(self, columns: Tensor) -> "Fits":
        return Fits(self.points[:, columns], self.root_floor[columns])


class Retrieval:
    """One log, on an orthonormal basis of a constant and of the ``D`` directions in which its patterns vary.

    Attributes:
        rank: ``D``.
        is_uneven: The patterns hardly excite some of those directions, as in a beam sweep.
    """

    def __init__(self, patterns: Tensor, readings: Tensor) -> None:
        sums = [rows.to(linalg.WIDE).sum(0) for rows in patterns.split(_ROWS_AT_ONCE)]
        self._mean = torch.stack(sums).sum(0) / len(patterns)
        self._to_hop, sizes = _principal_directions(patterns, self._mean)
        self._basis = patterns.new_full((len(patterns), 1 + len(sizes)), len(patterns) ** -0.5)
        for rows, own in zip(patterns.split(_ROWS_AT_ONCE), self._basis.split(_ROWS_AT_ONCE), strict=True):
            own[:, 1:] = (rows - self._mean) @ self._to_hop
        self.rank, self._moduli = len(sizes), readings.sqrt().float()[:, None]
        self._norm_weights = pad(sizes**-2, (1, 0)).float()[:, None]
        weakness = _WEAK_DIRECTION * sizes.square().mean().sqrt() / sizes
        self._damping = pad(weakness.clamp_max(5) ** 10, (1, 0)).float()[:, None]
        self.is_uneven = bool((weakness > 1).any())
        self._generator = torch.Generator().manual_seed(0)

    def search(self, weights: Tensor, floored: Tensor, ridge: float, starts: int) -> Fits:
        """For each column, the best of ``starts`` runs of alternating projections with momentum.

        Args:
            weights: ``[N, C]``, zero for a reading that a column must not use.
            floored: ``[C]``, true where the model has a floor.
        """
        count = len(floored)
        rows = torch.randperm(len(weights), generator=self._generator)[: _SEARCH_ROWS * 2 * (1 + self.rank)]
        weakest = self._moduli.kthvalue(1 + int(_FLOOR_QUANTILE * len(weights)), 0).values
        root_floor = floored * weakest * _FLOOR_SHARE**0.5
        targets = (self._moduli[rows].square() - root_floor.square()).clamp_min(0).sqrt().repeat(1, starts)
        used, basis = (weights[rows] > 0).repeat(1, starts), self._basis[rows]
        penalty = (ridge * self._norm_weights + self._damping) * (len(rows) / len(weights))
        # The small constant keeps a subset of the rows from being singular.
        solve = torch.linalg.solve(basis.mH @ basis + torch.diag(penalty[:, 0] + 1e-4), basis.mH)
        scatter = _LEAST_SCATTER * (_MOST_SCATTER / _LEAST_SCATTER) ** torch.linspace(0, 1, count * starts)
        totals = cis(scatter * torch.randn(targets.shape, generator=self._generator))
        points = solve @ totals
        for _ in range(_PROJECTIONS):
            factor = (targets * (abs2(totals) + 1e-20).rsqrt()).where(used, 1)
            before, points = points, solve @ (totals * factor)
            totals = basis @ (points + _MOMENTUM * (points - before))
        misfit = (((basis @ points).abs() - targets).square() * used).sum(0)
        best = (misfit + (penalty * abs2(points)).sum(0)).view(starts, count).argmin(0)
        return Fits(points[:, best * count + torch.arange(count)], root_floor)

    def descend(self, start: Fits, weights: Tensor, ridge: float) -> tuple[Fits, Tensor]:
        """Minimise ``sum(weights * residuals**2) + ridge * norm(h)**2`` by L-BFGS.

        A floor that starts at zero stays there.

        Returns:
            The fits, and their ``[C]`` losses.
        """
        penalty = ridge * self._norm_weights + self._damping
        # Preconditioning: in these units the loss has about the same curvature in all directions.
        scale, floor_scale = (1 + penalty).rsqrt(), len(weights) ** -0.5
        free = [torch.view_as_real(start.points / scale).contiguous(), start.root_floor / floor_scale]

        def current() -> Fits:
            return Fits(torch.view_as_complex(free[0]) * scale, free[1] * floor_scale)

        def losses() -> Tensor:
            fits = current()
            totals = self._basis @ fits.points
            moduli = (abs2(totals) + fits.root_floor.square() + 1e-20).sqrt()
            residuals = self.residuals(moduli)
            factor = 4 * weights * residuals / (moduli * (1 + moduli))  # the derivative in a modulus, over it
            gradient = self._basis.mH @ (factor * totals) + 2 * penalty * fits.points
            free[0].grad = torch.view_as_real(gradient * scale)
            free[1].grad = factor.sum(0) * fits.root_floor * floor_scale
            squares = (weights * residuals.square()).sum(0, dtype=torch.float64)
            return squares + (penalty * abs2(fits.points)).sum(0)

        optimizer = torch.optim.LBFGS(
            free, max_iter=_DESCENT_STEPS, history_size=_HISTORY, line_search_fn="strong_wolfe"
        )
        optimizer.step(lambda: float(losses().sum()))
        return current(), losses()

    def regression(self, amplitudes: Tensor, used: Tensor, ridge: float) -> Tensor:
        """Return the ``[1 + D, C]`` points that best fit the complex readings that each column may use."""
        penalty, points = torch.diag(ridge * self._norm_weights[:, 0]), []
        for rows in used.T:
            basis = self._basis[rows].to(linalg.WIDE)
            points.append(torch.linalg.solve(basis.mH @ basis + penalty, basis.mH @ amplitudes[rows]))
        return torch.stack(points, 1)

    def totals(self, points: Tensor) -> Tensor:
        """``[N, C]``, the complex amplitudes that the points give for the log's patterns."""
        return self._basis.to(points.dtype) @ points

    def readings(self, fits: Fits) -> Tensor:
        """``[N, C]``, what the fits predict for the log's patterns."""
        return abs2(self._basis @ fits.points) + fits.root_floor.square()

    def conjugated(self, points: Tensor) -> Tensor:
        """The points whose totals are the conjugates, which exist if each element has two states."""
        return self._basis.mH @ (self._basis @ points).conj()

    def channels(self, points: Tensor) -> Tensor:
        """``[1 + M, C]``: ``h0`` and then ``h``."""
        hops = self._to_hop @ points[1:].to(linalg.WIDE)
        return torch.cat([points[:1] * len(self._basis) ** -0.5 - self._mean @ hops, hops])

    def residuals(self, moduli: Tensor) -> Tensor:
        """Return errors of ``2 log(1 + modulus)``: relative for strong readings, and absolute in nulls."""
        return 2 * ((1 + moduli) / (1 + self._moduli)).log()


def _principal_directions(patterns: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """``V / s`` and ``s`` from the SVD ``U s V^H`` of the centred patterns, without what does not vary."""
    if len(patterns) < patterns.shape[1]:
        _, sizes, right = torch.linalg.svd(patterns - mean, full_matrices=False)
        vectors = right.mH
    else:
        gram = sum(linalg.gram(rows - mean) for rows in patterns.split(_ROWS_AT_ONCE))
        values, vectors = torch.linalg.eigh(gram)
        sizes = values.clamp_min(0).sqrt()
    live = sizes > 1e-5 * torch.linalg.vector_norm(patterns)
    return vectors[:, live] / sizes[live], sizes[live]
