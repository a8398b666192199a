"""The channel of a real surface, from the powers that it gave under known patterns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.notices import warn
from ..physics.channel import DenseChannel

_FOLDS = 5
# Weights of the elements' summed power beside the summed squared errors, with the mean reading as the unit.
# The first is next to none. The others serve few or noisy readings.
_RIDGES = (1e-3, 0.1, 3.0)
_STARTS, _PROJECTIONS, _MOMENTUM, _STEPS = 16, 150, 0.9, 200
_PLAUSIBLE_DBM = (-200, 60)
_POOR = 0.7  # an error above this share of the readings' own spread predicts next to nothing


@dataclass(frozen=True)
class ChannelFit:
    """What :func:`fit_channel` found.

    Attributes:
        channel: One sample between single antennas, whose squared total is the reading in milliwatts.
        error_db: The root mean square error on patterns that were kept out of the fit, in five turns. A deep
            null counts in full, and may be most of it.
        undetermined: How many combinations of the elements the patterns never tell apart.
    """

    channel: DenseChannel
    error_db: float
    undetermined: int

    def predict(self, irs: Any) -> Tensor:
        """The ``[N]`` readings in dBm for ``[N, M]`` coefficients."""
        hop = self.channel.ir.flatten()
        coefficients = torch.as_tensor(irs).to(hop)
        if coefficients.shape[-1:] != hop.shape:
            raise ValueError(
                f"irs must be [N, {len(hop)}] coefficients, got shape {list(coefficients.shape)}"
            )
        return 20 * (self.channel.tr.flatten() + coefficients @ hop).abs().log10()


def fit_channel(irs: Any, power_dbm: Any) -> ChannelFit:
    """Fit ``milliwatts = |h0 + sum(h * irs)|^2`` by least squares, with a cross-validated ridge.

    Powers leave a common phase open. Under real coefficients they also leave open the sign of every phase, so
    a channel from one-bit patterns holds for one-bit designs alone. Elements that always switched together
    get equal shares, with a warning.

    Args:
        irs: ``[N, M]`` reflection coefficients, such as +1 and -1.
        power_dbm: ``[N]`` readings.
    """
    patterns, readings = _checked(irs, power_dbm)
    level = 10 * np.log10(np.mean(10 ** (readings / 10)))
    moduli = 10 ** ((readings - level) / 20)
    # Repeats of a pattern share a fold, so that the error is that of a new pattern.
    kinds = np.unique(patterns.round(6) + 0, axis=0, return_inverse=True)[1].ravel()
    if (distinct := kinds.max() + 1) < _FOLDS:
        raise ValueError(f"a fit and its error need at least {_FOLDS} different patterns, got {distinct}")
    folds = np.random.default_rng(0).permutation(distinct)[kinds] % _FOLDS
    errors = np.zeros((len(_RIDGES), len(moduli)))
    for kept in (folds == fold for fold in range(_FOLDS)):
        for own, (static, hop) in zip(errors, _fits(patterns[~kept], moduli[~kept]), strict=True):
            own[kept] = 20 * np.log10(np.abs(static + patterns[kept] @ hop) / moduli[kept] + 1e-12)
    error_db = np.sqrt(np.mean(errors**2, 1))
    parts = _fits(patterns, moduli)[error_db.argmin()]
    tr, ir = (
        torch.tensor(part * 10 ** (level / 20), dtype=torch.complex64).view(1, 1, 1, -1) for part in parts
    )
    channel = DenseChannel(tr, torch.ones_like(ir).mT, ir)
    fit = ChannelFit(channel, float(error_db.min()), patterns.shape[1] - len(_directions(patterns)[1]))
    _warn_of(fit, distinct, readings.std())
    return fit


def _checked(irs: Any, power_dbm: Any) -> tuple[np.ndarray, np.ndarray]:
    patterns, readings = (
        np.asarray(x.numpy(force=True) if isinstance(x, Tensor) else x) for x in (irs, power_dbm)
    )
    if patterns.ndim != 2 or readings.shape != patterns.shape[:1] or not patterns.size:
        raise ValueError(
            f"irs must be [N, M] and power_dbm [N]; got {list(patterns.shape)} and {list(readings.shape)}"
        )
    if patterns.dtype.kind not in "iufc" or readings.dtype.kind not in "iuf":
        raise ValueError("irs must be reflection coefficients, such as +1 and -1, and power_dbm real numbers")
    if not (good := np.isfinite(patterns).all(1) & np.isfinite(readings)).all():
        raise ValueError(f"pattern {good.argmin()} or its reading is a NaN or an infinity")
    if not (good := (readings > _PLAUSIBLE_DBM[0]) & (readings < _PLAUSIBLE_DBM[1])).all():
        raise ValueError(f"reading {good.argmin()} is {readings[good.argmin()]:g}, which is no power in dBm")
    if np.abs(patterns).max() > 1.5:
        raise ValueError(
            "irs must be reflection coefficients of modulus at most one, not state numbers or phases"
        )
    if np.isin(patterns, (0, 1)).all() and not patterns.all():
        warn(
            "irs holds only 0 and 1, so a 0 is taken to reflect nothing; if they are bits, give 1 - 2 * bits"
        )
    if (readings > 0).all() and readings.max() < 1:
        warn("every reading lies between 0 and 1; power_dbm is in dBm, not in watts or milliwatts")
    return patterns.astype(complex), readings.astype(float)


def _warn_of(fit: ChannelFit, distinct: int, spread_db: float) -> None:
    elements = fit.channel.ir.numel()
    fixed = elements - fit.undetermined
    if fit.undetermined:
        warn(
            f"the patterns leave elements undetermined: they fix only {fixed} combinations of the "
            f"{elements}. Elements that always switched together get equal shares, and error_db holds only "
            "for patterns like these"
        )
    if distinct < 2 * fixed + 1:
        warn(f"{distinct} patterns leave the {2 * fixed + 1} real unknowns undetermined; measure more")
    elif fit.error_db > _POOR * spread_db:
        warn(
            f"the fit predicts new readings to {fit.error_db:.1f} dB, and they spread by {spread_db:.1f} dB; "
            "they are too noisy, or do not belong to these patterns"
        )


def _directions(patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition of how the patterns vary, without what does not."""
    left, sizes, right = np.linalg.svd(patterns - patterns.mean(0), full_matrices=False)
    live = sizes > 1e-5 * np.linalg.norm(patterns)
    return left[:, live], sizes[live], right[live]


def _fits(patterns: np.ndarray, moduli: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """``h0`` and ``h`` under each ridge. The search is on an orthonormal basis, where it is quickest."""
    left, sizes, right = _directions(patterns)
    mean = len(left) ** -0.5
    basis, weights = np.c_[np.full(len(left), mean), left], np.r_[0, sizes**-2.0]
    found = []
    for ridge in _RIDGES:
        point = _descend(basis, moduli, ridge * weights, _project(basis, moduli, ridge * weights))
        hop = right.conj().T @ (point[1:] / sizes)
        found.append((point[0] * mean - patterns.mean(0) @ hop, hop))
    return found


def _project(basis: np.ndarray, moduli: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The best of several runs of alternating projections, from phases that are ever less alike.

    Equal phases suit a strong static path, and random ones a weak one. Momentum carries a run along the
    directions that such a path hides.
    """
    scatter = np.geomspace(0.3, 4, _STARTS)
    totals = np.exp(1j * scatter * np.random.default_rng(0).standard_normal((len(moduli), _STARTS)))
    adjoint = basis.conj().T / (1 + penalty[:, None])
    points = adjoint @ totals
    for _ in range(_PROJECTIONS):
        before, points = points, adjoint @ (totals * (moduli[:, None] / (np.abs(totals) + 1e-12)))
        totals = basis @ (points + _MOMENTUM * (points - before))
    misfit = ((np.abs(basis @ points) - moduli[:, None]) ** 2).sum(0) + penalty @ np.abs(points) ** 2
    return points[:, misfit.argmin()].copy()


def _descend(basis: np.ndarray, moduli: np.ndarray, penalty: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Least squares in ``2 log(1 + modulus)``: errors are relative in strong readings, and add in nulls."""
    from scipy.optimize import minimize  # slow to import, which no other use of irstorch should pay for

    def loss(parts: np.ndarray) -> tuple[float, np.ndarray]:
        point = parts.view(complex)
        totals = basis @ point
        size = np.abs(totals) + 1e-12
        errors = 2 * (np.log1p(size) - np.log1p(moduli))
        slope = ((2 * errors / (size * (1 + size)) * totals.conj()) @ basis).conj() + penalty * point
        return errors @ errors + penalty @ np.abs(point) ** 2, 2 * slope.view(float)

    found = minimize(loss, start.view(float), jac=True, method="L-BFGS-B", options={"maxiter": _STEPS})
    return found.x.view(complex)
