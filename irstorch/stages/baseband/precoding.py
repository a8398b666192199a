"""Linear baseband precoders for several users.

All work in double precision on ``[B, K, U, r, t]`` effective channels between white beams, at unit power and
unit noise on each subcarrier. Streams are counted user by user, ``S = U * Ns`` in all.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...numerics import abs2, diagonal, eye_like, leading_eigen, linalg, plus_identity, power_or_zero
from ...physics import MultiUserDesign
from .water_filling import to_budget
from .whitening import Whitened


class Precoding(ABC):
    """A baseband, described by a state that an ascent can move.

    Attributes:
        state: The given state at unit power.
        nats: ``[B, K, U]`` rates.
        alternates: The state takes no steps, and is :meth:`solved` for after each move of the phases.
    """

    nats: Tensor
    alternates = False

    def __init__(self, effective: Tensor, state: Tensor) -> None:
        self.state, self.effective, self.users = at_unit_power(state), effective, effective.shape[2]

    def step(self, weights: Tensor) -> Tensor:
        """A change of the state that raises the rates' sum under the ``[B, U]`` weights."""
        return torch.zeros_like(self.state)

    def solved(self, weights: Tensor, effective: Tensor) -> Tensor:
        """The state for other effective channels."""
        return self.state

    @abstractmethod
    def gradients(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient of that sum in the conjugate effective channels; and the ``[B, t, t]`` and
        ``[B, U, r, r]`` loads on the beams, which are the curvatures of their ascent."""

    @abstractmethod
    def precoders(self) -> Tensor:
        """``[B, K, t, S]``, at unit power."""


class DualUplink(Precoding):
    """Regularised zero forcing, described by the uplink that has the same rates.

    The state holds each user's ``[r, Ns]`` uplink precoder. The TX's filters are then the MMSE ones, which
    follow any change of the channel at once, and the best linear precoder is of this form.
    """

    def __init__(self, effective: Tensor, state: Tensor) -> None:
        super().__init__(effective, state)
        self._rows = (self.state.mH @ effective).flatten(2, 3)
        self._errors = _inverse(self._rows @ self._rows.mH, 1)
        self._own = _diagonal_blocks(self._errors, self.users)
        self.nats = -_log_det(self._own)
        self._cached: tuple[Tensor, Tensor] | None = None

    def step(self, weights: Tensor) -> Tensor:
        """A fixed-point step toward ``gradient = price * state``, the condition of an optimum.

        A weak stream's interference grows with the SNR, and is a curvature on which that step overshoots. So
        the step of a stream with the mean square error ``e`` is multiplied by
        ``inverse(I + e H_u sum(S_j, j != u) H_u^H)``, for the downlink's covariances ``S_j``.
        """
        gradient = self.effective @ self._row_gradient(weights).mH
        # At an optimum the gradient is the state times the price of power (its Lagrange multiplier).
        price = (self.state.conj() * gradient).real.sum((2, 3, 4), keepdim=True)
        per_price = power_or_zero(price, -1, 1e-100)
        change = gradient * per_price - self.state * (per_price > 0)
        filtered = (self._errors @ self._rows).unflatten(2, (self.users, -1))
        if filtered.shape[3] == 1:  # a solver takes long over matrices of one entry
            sent = filtered * self._own.real.rsqrt()
        else:
            sent = torch.linalg.solve_triangular(linalg.root(self._own, 0).mH, filtered, upper=False)
        leaks = self.effective @ sent.flatten(2, 3).mH[:, :, None]
        others = weights[:, None] * (1 - linalg.eye(self.users, self.users, weights))
        costs = others.repeat_interleave(sent.shape[3], 2)[:, None, :, None] * per_price
        errors = diagonal(self._own)[..., None, None]
        inverses = _inverse(errors * ((leaks * costs) @ leaks.mH)[:, :, :, None], 1)
        change = (inverses @ change.mT[..., None])[..., 0].mT
        # Newton's step is half of a small change at a high SNR, and all of it at a low one.
        return 0.6 * change * (1 + linalg.energy(change.flatten(2)))[..., None, None, None].rsqrt()

    def gradients(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gradient = self._row_gradient(weights)
        tx_load = self._rows.mH @ gradient.flatten(2, 3)
        price = diagonal(tx_load).sum(2)[..., None, None, None]
        return self.state @ gradient, tx_load.sum(1), (price * self.state @ self.state.mH).sum(1)

    def precoders(self) -> Tensor:
        state, streams = self.state, self.state.shape[4]
        if streams > 1:  # rotated so that one user's streams do not interfere
            state = state @ leading_eigen(self._own, streams)[1]
        rows = (state.mH @ self.effective).flatten(2, 3)
        filters = rows.mH @ _inverse(rows @ rows.mH, 1)
        filters = filters * power_or_zero(abs2(filters).sum(2, keepdim=True), -0.5, 1e-100)
        return filters * _dual_amplitudes(rows @ filters, abs2(state).sum(3).flatten(2))[:, :, None]

    def elasticities(self) -> Tensor:
        """``[B, K, U, U]``: the derivative of each user's nats in the logarithm of each user's power."""
        rows = self._errors.unflatten(2, (self.users, -1))
        shared = (rows.conj() * (_inverse(self._own, 0) @ rows)).real.sum(3).unflatten(3, (self.users, -1))
        return self.state.shape[4] * linalg.eye(self.users, self.users, shared) - shared.sum(4)

    @staticmethod
    def state_of(effective: Tensor, precoders: Tensor) -> Tensor:
        """The state that has the rates and the power of any ``[B, K, t, S]`` precoders."""
        received = effective @ precoders[:, :, None]
        own = _own_columns(received)
        if own.shape[4] > 1:  # rotated so that one user's streams do not interfere
            turns = leading_eigen(own.mH @ _inverse(received @ received.mH, 1) @ own, own.shape[4])[1]
            by_user = precoders.unflatten(3, turns.shape[2:4]).transpose(2, 3)
            precoders = (by_user @ turns).transpose(2, 3).flatten(3)
        receivers = mmse_receivers(effective, precoders)
        gains = (receivers.mH @ effective).flatten(2, 3) @ precoders
        amplitudes = _dual_amplitudes(gains.mT, abs2(precoders).sum(2))
        return receivers * amplitudes.unflatten(2, (effective.shape[2], 1, -1))

    def _row_gradient(self, weights: Tensor) -> Tensor:
        """``[B, K, U, Ns, t]``, the gradient in the conjugate rows."""
        if self._cached is None or self._cached[0] is not weights:
            filtered = (self._errors @ self._rows).unflatten(2, (self.users, -1))
            weighted = weights[:, None, :, None, None] * (_inverse(self._own, 0) @ filtered)
            self._cached = weights, (self._errors @ weighted.flatten(2, 3)).view_as(filtered)
        return self._cached[1]


class WeightedMMSE(Precoding):
    """The WMMSE algorithm of Shi, Razaviyayn, Luo and He (IEEE TSP 2011), whose state is the precoder ``F``.

        W_u = (I + H_u F F^H H_u^H)^-1 H_u F_u,    E_u = I - W_u^H H_u F_u,    A_u = weight_u W_u E_u^-1
        F_u <- (sum(H_j^H A_j W_j^H H_j) + sum(trace(A_j W_j^H)) I)^-1 H_u^H A_u, at unit power

    ``effective`` may hold ``n`` consecutive scenarios for each of the state's subcarriers, as ``[B, K n,
    ...]``. They share the precoder, and the sums then run over them too.
    """

    alternates = True

    def __init__(self, effective: Tensor, state: Tensor) -> None:
        super().__init__(effective, state)
        self._received = (self._stacked(effective) @ self.state).view(*effective.shape[:4], state.shape[3])
        own, covariance = _own_columns(self._received), self._received @ self._received.mH
        self._receivers = _inverse(covariance, 1) @ own
        inverse_interference = _inverse(covariance - own @ own.mH, 1)
        sinr = own.mH @ inverse_interference @ own
        self._inverse_errors = sinr + eye_like(sinr)
        self.nats = _log_det(self._inverse_errors)

    def solved(self, weights: Tensor, effective: Tensor) -> Tensor:
        """The best precoder for these receivers on ``effective``; the present one where nothing arrives."""
        weighted = self._weighted(weights)
        back, plain = (self._stacked(x.mH @ effective) for x in (weighted, self._receivers))
        # Counting the noise as a share of the power makes the budget's multiplier explicit.
        price = self._stacked((weighted.conj() * self._receivers).real).sum((2, 3), keepdim=True)
        scale = power_or_zero(price, -1, 1e-100)
        target = back.unflatten(2, (-1, self.state.shape[3])).sum(2).mH
        new = _inverse(scale * (back.mH @ plain), 1) @ (scale * target)
        scale = power_or_zero(linalg.energy(new.flatten(2)), -0.5, 1e-200)[..., None, None]
        return new * scale + self.state * (scale == 0)

    def channel_gradient(self, weights: Tensor) -> Tensor:
        """``A_u (F_u^H - W_u^H H_u F F^H)``, the gradient in the conjugate effective channels."""
        streams = self.state.shape[3]
        own = linalg.eye(streams, streams, self.state).view(self.users, -1, streams)
        error = self._weighted(weights) @ (own - self._receivers.mH @ self._received)
        return (self._stacked(error) @ self.state.mH).view_as(self.effective)

    def gradients(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rx_load = self._weighted(weights) @ self._receivers.mH
        price = diagonal(rx_load).sum((2, 3))[..., None, None]
        return self.channel_gradient(weights), (price * self.state @ self.state.mH).sum(1), rx_load.sum(1)

    def precoders(self) -> Tensor:
        return self.state

    def _weighted(self, weights: Tensor) -> Tensor:
        return weights[:, None, :, None, None] * (self._receivers @ self._inverse_errors)

    def _stacked(self, matrices: Tensor) -> Tensor:
        """``[B, K n, U, r, c]`` to ``[B, K, n U r, c]``."""
        return matrices.unflatten(1, (self.state.shape[1], -1)).flatten(2, 4)


def at_unit_power(state: Tensor) -> Tensor:
    """``[B, K, ...]``, scaled on each subcarrier."""
    power = linalg.energy(state.flatten(2))
    return state * power_or_zero(power, -0.5).view(*power.shape, *[1] * (state.ndim - 2))


def group_design(irs: Tensor, beams: Whitened, precoders: Tensor, amplitude: Tensor) -> MultiUserDesign:
    """Complete ``[B, K, t, S]`` precoders, whose norm is at most one, with MMSE receivers.

    Args:
        amplitude: ``[B]`` or ``[B, K]``, the norm in root watts that the whole precoder is to have.
    """
    kind, groups = beams.effective.dtype, (len(irs), -1)
    receive = mmse_receivers(beams.by_group(), precoders).transpose(1, 2).to(kind)
    send = to_budget(amplitude, beams.precoder, beams.tx_white[:, None] @ precoders.to(kind))
    combiners = beams.combiner, beams.baseband_combiner(receive.flatten(0, 1))
    return MultiUserDesign(irs, beams.precoder, send, *(part.unflatten(0, groups) for part in combiners))


def mmse_receivers(effective: Tensor, precoders: Tensor) -> Tensor:
    """``[B, K, U, r, Ns]`` combiners with columns of norm one, which lose nothing of a user's rate."""
    received = effective @ precoders[:, :, None]
    receivers = _inverse(received @ received.mH, 1) @ _own_columns(received)
    return receivers * power_or_zero(abs2(receivers).sum(3, keepdim=True), -0.5, 1e-60)


def weighted_water_fill(gains: Tensor, weights: Tensor) -> Tensor:
    """Shares of unit power that maximise ``sum(weights * log(1 + shares * gains))`` along the last axis."""
    floors, weights = gains.double().clamp_min(1e-12).reciprocal(), weights.double() + 1e-9
    order = (floors / weights).argsort(-1)
    level = ((1 + floors.gather(-1, order).cumsum(-1)) / weights.gather(-1, order).cumsum(-1)).amin(-1, True)
    return (level * weights - floors).clamp_min(0).to(gains.dtype)


def _dual_amplitudes(gains: Tensor, powers: Tensor) -> Tensor:
    """The ``[B, K, S]`` amplitudes that give each stream the same SINR in the other direction.

    Their powers have the same sum. ``gains[i, j]`` is what filter ``j``, of norm one, gets of stream ``i``.
    """
    leaks = abs2(gains)
    balance = torch.diag_embed(1 + leaks.sum(2)) - leaks
    return power_or_zero(torch.linalg.solve_ex(balance, powers[..., None]).result[..., 0], 0.5, 1e-30)


def _inverse(hermitian: Tensor, shift: float) -> Tensor:
    if hermitian.shape[-1] == 1:
        return (hermitian + shift).reciprocal()
    return torch.linalg.inv_ex(plus_identity(hermitian, shift)).inverse


def _log_det(positive: Tensor) -> Tensor:
    if positive.shape[-1] == 1:
        return positive[..., 0, 0].real.log()
    return 2 * torch.linalg.cholesky_ex(positive).L.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def _diagonal_blocks(matrix: Tensor, users: int) -> Tensor:
    """``[B, K, S, S]`` to ``[B, K, U, Ns, Ns]``."""
    return _own_columns(matrix.unflatten(2, (users, -1)))


def _own_columns(matrices: Tensor) -> Tensor:
    """``[B, K, U, n, S]`` to the ``[B, K, U, n, Ns]`` columns of each user's own streams."""
    return matrices.unflatten(4, (matrices.shape[2], -1)).diagonal(dim1=2, dim2=4).movedim(-1, 2)
