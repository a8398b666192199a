"""Channel estimation for a real surface, from the received powers measured under known IRS patterns."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import abs2, cis, linalg, require_memory, warn
from ..physics import DenseChannel
from .phase_retrieval import Fits, Retrieval

_FOLDS, _STARTS_A_FOLD = 5, 8
# Ridge penalties on the elements' summed power, with the mean reading as the unit.
# The first is almost zero. The others serve few or noisy readings, and beam sweeps.
_RIDGES, _USUAL_RIDGE, _SEARCH_RIDGE = (0.01, 0.1, 1.0, 10.0), 0.1, 0.3
_LINEAR_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # likewise, for complex readings
_INCOHERENT = (
    0.7  # complex readings whose held-out error exceeds this fraction of them have no phase reference
)
_TOLERATED_ERROR = 1.03  # of the ridges whose held-out error is within this factor of the least, the largest
# The standard errors by which a noise floor or another ridge must predict better. With a strong static path,
# any floor fits.
_EVIDENCE = 2.5
_MEMBERS = 32  # fits from different starts, whose mean keeps 1 / 32 of the power that the data leave open
_PLAUSIBLE_DEVIATIONS = 3.0  # chi-squared standard deviations by which a fit's loss may exceed the best
_TRUSTED_GAIN_DB = 2.0  # over the best reading of a beam sweep. More rests on phases that it leaves open
_PLAUSIBLE_DBM = (-200, 60)
_POOR = 0.7  # a fit is useless if its error exceeds this fraction of the readings' standard deviation


@dataclass(frozen=True)
class ChannelFit:
    """Holds the result of :func:`fit_channel`.

    Attributes:
        channel: The fitted single-antenna :class:`DenseChannel`, with one sample. ``|H_total|^2`` is the
            received power in milliwatts without the noise floor, so use it with ``System(power_dbm=0)``. It
            is the mean of up to 32 fits, and has no gain where they disagree.
        error_db: The root mean square error on held-out patterns, in five-fold cross-validation. A deep null
            counts in full, and may be most of the error.
        undetermined: The number of linear combinations of the elements that the patterns cannot identify.
        floor_dbm: The noise floor in each reading; minus infinity if the readings show none.
        _deviations: Internal. The deviations of the single fits from their mean, for :meth:`predict`.
    """

    channel: DenseChannel
    error_db: float
    undetermined: int
    floor_dbm: float = -math.inf
    _deviations: Tensor | None = field(default=None, repr=False)  # [1 + M, C], for C fits

    def predict(self, irs: Any) -> Tensor:
        """Predict the received power for IRS patterns.

        Args:
            irs: ``[N, M]`` reflection coefficients.

        Returns:
            ``[N]`` expected readings in dBm, including the noise floor.
        """
        hop = self.channel.ir.flatten()
        coefficients = torch.as_tensor(irs).to(hop)
        if coefficients.shape[-1:] != hop.shape:
            raise ValueError(
                f"irs must be [N, {len(hop)}] coefficients, got shape {list(coefficients.shape)}"
            )
        power = abs2(self.channel.tr.flatten() + coefficients @ hop) + 10 ** (self.floor_dbm / 10)
        if self._deviations is not None:
            deviations = self._deviations.to(hop)
            power = power + abs2(deviations[0] + coefficients @ deviations[1:]).mean(-1)
        return 10 * power.log10()


def fit_channel(irs: Any, power_dbm: Any) -> ChannelFit:
    """Estimate a single-antenna channel from received powers, by regularised least squares.

    This is phase retrieval for the model::

        milliwatts = |h0 + sum(h * irs)|^2 + floor

    Cross-validation chooses the ridge penalty, and whether there is a noise floor. Many channels may fit the
    same powers, so the result is the mean of the good fits from 32 initialisations. Config name:
    ``data=log``.

    Power measurements have these limits:

    - They do not determine a common phase.
    - With real coefficients they do not determine the sign of the phases. So a channel from one-bit patterns
      is valid only for one-bit designs.
    - Elements that always switched together get equal shares of their gain, with a warning.
    - A beam sweep hardly distinguishes a curved wavefront from its mirror image, and hardly determines the
      phase between two paths. ``error_db`` does not show this, so measure random patterns if you can. A fit
      to a sweep with more than two states warns if it predicts more than 2 dB over the best reading.

    Args:
        irs: ``[N, M]`` reflection coefficients, such as +1 and -1; not bits, state numbers or phases. At
            least five patterns must differ. :func:`load_patterns` reads them from a log.
        power_dbm: ``[N]`` received powers in dBm, between -200 and 60. Or complex amplitudes, such as S21,
            whose squared moduli count as milliwatts. Their fit is linear and has none of the limits above
            but the third. If their phases have no common reference, only their moduli are used.

    Returns:
        A :class:`ChannelFit` with the channel and its cross-validation error.
    """
    with torch.device("cpu"), torch.no_grad():
        patterns, readings, amplitudes = _checked(irs, power_dbm)
        kinds = _kinds(patterns)
        if (distinct := int(kinds.max()) + 1) < _FOLDS:
            raise ValueError(f"a fit and its error need at least {_FOLDS} different patterns, got {distinct}")
        milliwatts = 10 ** (readings / 10)
        unit = float(milliwatts.mean())
        retrieval = Retrieval(patterns, milliwatts / unit)
        # Repeats of a pattern share a fold, so that the error is that of a new pattern.
        folds = torch.randperm(distinct, generator=torch.Generator().manual_seed(0))[kinds] % _FOLDS
        held_out, spread_db = folds[:, None] == torch.arange(_FOLDS), float(readings.std(correction=0))
        if amplitudes is not None and (fit := _coherent_fit(retrieval, amplitudes, held_out)):
            _warn_of(fit, distinct, spread_db, unknowns=2 * retrieval.rank + 2, each=2)
            return fit
        error_db, ridge, by_fold = _cross_validate(retrieval, milliwatts / unit, held_out)
        members = _plausible_fits(retrieval, by_fold, ridge, len(readings))
        two_states = _has_two_states(patterns)
        points = _aligned(members.points, retrieval if two_states else None)
        channels = (retrieval.channels(points) * unit**0.5).to(torch.complex64)
        mean, floor = channels.mean(1), members.root_floor.double().square().mean() * unit
        undetermined, floor_dbm = patterns.shape[1] - retrieval.rank, 10 * float(floor.log10())
        fit = ChannelFit(_as_channel(mean), error_db, undetermined, floor_dbm, channels - mean[:, None])
    _warn_of(fit, distinct, spread_db, unknowns=2 * retrieval.rank + 1)
    gain_db = 20 * float(mean.abs().sum().log10()) - float(readings.max())
    if retrieval.is_uneven and not two_states and gain_db > _TRUSTED_GAIN_DB:
        warn(
            f"the fit promises up to {gain_db:.1f} dB over the best reading, and patterns like these, such "
            "as a "
            "beam sweep, fit other channels as well; measure the design, or add random patterns to the log"
        )
    return fit


def _as_channel(gains: Tensor) -> DenseChannel:
    """Return the channel whose direct link and elements have these ``[1 + M]`` gains."""
    tr, ir = (part.to(torch.complex64).view(1, 1, 1, -1) for part in (gains[:1], gains[1:]))
    return DenseChannel(tr, torch.ones_like(ir).mT, ir)


def _coherent_fit(retrieval: Retrieval, amplitudes: Tensor, held_out: Tensor) -> ChannelFit | None:
    """Fit ``h0 + sum(h * irs)`` by ridge regression; ``None`` if the phases cannot be predicted."""

    def predicted(ridge: float) -> Tensor:
        return retrieval.totals(retrieval.regression(amplitudes, ~held_out, ridge))[held_out]

    ridge = min(_LINEAR_RIDGES, key=lambda ridge: float((predicted(ridge) - amplitudes).norm()))
    if (predicted(ridge) - amplitudes).norm() > _INCOHERENT * amplitudes.norm() and len(
        amplitudes
    ) > 2 * retrieval.rank:
        return None
    error_db = float((20 * (predicted(ridge) / amplitudes).abs().log10()).square().mean().sqrt())
    gains = retrieval.channels(retrieval.regression(amplitudes, torch.ones_like(held_out[:, :1]), ridge))[
        :, 0
    ]
    return ChannelFit(_as_channel(gains), error_db, len(gains) - 1 - retrieval.rank)


def _cross_validate(retrieval: Retrieval, readings: Tensor, held_out: Tensor) -> tuple[float, float, Fits]:
    """Return the held-out error in dB of the best model, its ridge penalty, and its fit for each fold."""
    weights, models = (~held_out).float(), {}
    for floored in (False, True):
        start = retrieval.search(weights, torch.full((_FOLDS,), floored), _SEARCH_RIDGE, _STARTS_A_FOLD)
        fits = [retrieval.descend(start, weights, ridge)[0] for ridge in _RIDGES]
        errors = [10 * (retrieval.readings(x)[held_out] / readings + 1e-24).log10() for x in fits]
        sizes = torch.stack(
            [retrieval.residuals(retrieval.readings(x).sqrt())[held_out].norm() for x in fits]
        )
        best, usual = (
            int((sizes <= _TOLERATED_ERROR * sizes.min()).nonzero().max()),
            _RIDGES.index(_USUAL_RIDGE),
        )
        # A ridge shrinks what a strong static path hides, and that part decides how deep the nulls are.
        if not (retrieval.is_uneven or _is_clearly_better(errors[best], errors[usual])):
            best = usual
        models[floored] = errors[best], _RIDGES[best], fits[best]
    errors_db, ridge, chosen = models[_is_clearly_better(models[True][0], models[False][0])]
    return float(errors_db.square().mean().sqrt()), ridge, chosen


def _is_clearly_better(errors: Tensor, others: Tensor) -> bool:
    """A paired test on the ``[N]`` held-out errors, so that one deep null cannot decide it."""
    gains = others.square() - errors.square()
    return bool(gains.mean() > _EVIDENCE * gains.std() / len(gains) ** 0.5)


def _plausible_fits(retrieval: Retrieval, by_fold: Fits, ridge: float, count: int) -> Fits:
    """Fit all readings from many initialisations, and drop the fits that are clearly worse than the best."""
    weights = torch.ones(count, 1)
    floored = by_fold.root_floor.any().expand(_MEMBERS - _FOLDS)
    fresh = retrieval.search(weights.expand(-1, len(floored)), floored, ridge, 1)
    start = Fits(*(torch.cat(parts, -1) for parts in zip(by_fold, fresh, strict=True)))
    fits, losses = retrieval.descend(start, weights, ridge)
    freedom = max(count - 2 * retrieval.rank - 1, 2)
    return fits.take(losses <= losses.min() * (1 + _PLAUSIBLE_DEVIATIONS * (2 / freedom) ** 0.5))


def _aligned(points: Tensor, two_states: Retrieval | None) -> Tensor:
    """The same fits, each with the common phase that brings its totals nearest to those of the others.

    With two states, each also takes the nearer of itself and its conjugate.
    """
    if two_states is not None:
        twins, first = two_states.conjugated(points), points[:, 0].conj()
        points = points.where((first @ points).abs() >= (first @ twins).abs(), twins)
    leading = torch.linalg.svd(points, full_matrices=False)[0][:, 0]
    return points * cis(-linalg.angle(leading.conj() @ points))


def _has_two_states(patterns: Tensor) -> bool:
    differs = patterns != patterns[0]
    second = patterns.gather(0, differs.to(torch.uint8).argmax(0, keepdim=True))
    return bool((~differs | (patterns == second)).all())


def _kinds(patterns: Tensor) -> Tensor:
    """Return ``[N]`` labels, counted from zero, which are equal for equal patterns."""
    seen: dict[bytes, int] = {}
    rows = ((row.round(5) + 0).tobytes() for row in patterns.numpy())
    return torch.tensor(
        [seen.setdefault(hashlib.blake2b(row, digest_size=8).digest(), len(seen)) for row in rows]
    )


def _checked(irs: Any, power_dbm: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the patterns, the readings in dBm, and those as given if they are complex."""
    patterns, readings = (
        np.asarray(x.numpy(force=True) if isinstance(x, Tensor) else x) for x in (irs, power_dbm)
    )
    if patterns.ndim != 2 or readings.shape != patterns.shape[:1] or not patterns.size:
        raise ValueError(
            f"irs must be [N, M] and power_dbm [N]; got {list(patterns.shape)} and {list(readings.shape)}"
        )
    amplitudes = torch.tensor(readings, dtype=linalg.WIDE) if np.iscomplexobj(readings) else None
    if amplitudes is not None:
        readings = 20 * amplitudes.abs().log10().numpy()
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
    if ((patterns == 0) | (patterns == 1)).all() and not patterns.all():
        warn(
            "irs holds only 0 and 1, so a 0 is taken to reflect nothing; if they are bits, give 1 - 2 * bits"
        )
    if (readings > 0).all() and readings.max() < 1:
        warn("every reading lies between 0 and 1; power_dbm is in dBm, not in watts or milliwatts")
    require_memory(
        len(patterns) * (24 * patterns.shape[1] + 64 * _MEMBERS), f"a fit to {len(patterns):,} patterns"
    )
    coefficients = torch.from_numpy(np.require(patterns, np.complex64, ["C", "W"]))
    return coefficients, torch.from_numpy(readings.astype(float)), amplitudes


def _warn_of(fit: ChannelFit, distinct: int, spread_db: float, unknowns: int, each: int = 1) -> None:
    """Warn of a doubtful fit, to readings that hold ``each`` real numbers."""
    elements = fit.channel.ir.numel()
    fixed = elements - fit.undetermined
    if fit.undetermined:
        warn(
            f"the patterns leave elements undetermined: they fix only {fixed} combinations of the "
            f"{elements}. Elements that always switched together get equal shares, and error_db holds only "
            "for patterns like these"
        )
    if each * distinct < unknowns:
        warn(f"{distinct} patterns leave the {unknowns} real unknowns undetermined; measure more")
    elif fit.error_db > _POOR * spread_db:
        warn(
            f"the fit predicts new readings to {fit.error_db:.1f} dB, and they spread by {spread_db:.1f} dB; "
            "they are too noisy, or do not belong to these patterns"
        )
