"""The classical methods as their papers state them: in float64 NumPy, one channel at a time.

They share no code with ``irstorch.stages``. A channel is a list of matrices, one for each subcarrier, over
the amplitude of the noise and at unit transmit power.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import eigh, eigvals, eigvalsh, inv, norm, pinv, qr, solve, svd

from irstorch.benchmark import numpy_reference as dense

Array = np.ndarray
Beams = tuple[Array, Array]
TOLERANCE = 2e-4  # the gain of an iteration at which a loop stops


def total_channel(
    links: list[dense.Link], system: Any, irs: Array | None = None
) -> tuple[Array, Array, list[Array]]:
    """Return the paths' responses at the RX and at the TX, and the total channel, by default the paper's."""
    a_r, a_t, total = dense.total_channel(links, system, irs)
    power, noise = dense.budget(system)
    return a_r, a_t, [h * np.sqrt(power / noise) for h in total]


def water_filled(h: Array, streams: int) -> Array:
    _, values, vh = svd(h, full_matrices=False)
    return vh[:streams].conj().T * np.sqrt(dense.water_fill(values[:streams], 1, 1))


def digital_rate(total: list[Array], streams: int) -> float:
    return float(np.mean([np.log2(1 + svd(h @ water_filled(h, streams))[1] ** 2).sum() for h in total]))


def hybrid_rate(total: list[Array], beams: Beams, streams: int) -> float:
    """Return the rate under the best baseband for these analog beams."""
    tx, rx = (qr(x)[0] for x in beams)
    return digital_rate([rx.conj().T @ h @ tx for h in total], streams)


def _phases(z: Array) -> Array:
    return np.exp(1j * np.angle(z))


def _targets(total: list[Array], streams: int) -> tuple[list[Array], list[Array]]:
    parts = [svd(h, full_matrices=False) for h in total]
    return [vh[:streams].conj().T for _, _, vh in parts], [u[:, :streams] for u, _, _ in parts]


def omp(a_r: Array, a_t: Array, total: list[Array], system: Any) -> Beams:
    def pursue(
        atoms: Array, chains: int, targets: list[Array], weights: list[Array]
    ) -> tuple[Array, list[Array]]:
        chosen, residuals = [], targets
        for _ in range(chains):
            pairs = zip(weights, residuals, strict=True)
            chosen.append(np.argmax(sum(norm(atoms.conj().T @ w @ r, axis=1) ** 2 for w, r in pairs)))
            beams = atoms[:, chosen]
            fits = [
                beams @ solve(beams.conj().T @ w @ beams, beams.conj().T @ w @ t)
                for w, t in zip(weights, targets, strict=True)
            ]
            residuals = [t - fit for t, fit in zip(targets, fits, strict=True)]
        return beams, fits

    identities = [np.eye(len(a_t))] * len(total)
    precoder, fits = pursue(a_t, system.tx_chains, _targets(total, system.streams)[0], identities)
    signals = [h @ f / norm(f) for h, f in zip(total, fits, strict=True)]
    covariances = [np.eye(len(a_r)) + s @ s.conj().T for s in signals]
    return precoder, pursue(a_r, system.rx_chains, list(map(solve, covariances, signals)), covariances)[0]


def pe_altmin(a_r: Array, a_t: Array, total: list[Array], system: Any) -> Beams:
    def fit(targets: list[Array], analog: Array) -> Array:
        while True:
            parts = [svd(t.conj().T @ analog, full_matrices=False) for t in targets]
            product = np.sum([t @ u @ vh for t, (u, _, vh) in zip(targets, parts, strict=True)], 0)
            before, analog = norm(product - analog) ** 2, _phases(product)
            if before - norm(product - analog) ** 2 < TOLERANCE:
                return analog

    return _from_random_phases(fit, total, system)


def mo_altmin(a_r: Array, a_t: Array, total: list[Array], system: Any) -> Beams:
    def fit(targets: list[Array], analog: Array) -> Array:
        target = np.hstack(targets)
        while True:
            baseband = pinv(analog) @ target
            before = norm(target - analog @ baseband) ** 2
            analog = _conjugate_gradients(target, analog, baseband)
            if before - norm(target - analog @ baseband) ** 2 < TOLERANCE:
                return analog

    return _from_random_phases(fit, total, system)


def _from_random_phases(fit: Callable[[list[Array], Array], Array], total: list[Array], system: Any) -> Beams:
    random, ends = np.random.default_rng(0), zip(_targets(total, system.streams), system.ends, strict=True)
    tx, rx = (fit(own, np.exp(2j * np.pi * random.random((end.antennas, end.chains)))) for own, end in ends)
    return tx, rx


def _conjugate_gradients(target: Array, point: Array, baseband: Array) -> Array:
    """Minimise the distance on the product of circles, with Armijo steps and Polak-Ribiere directions."""

    def cost(x: Array) -> float:
        return float(norm(target - x @ baseband) ** 2)

    def tangent(x: Array, v: Array) -> Array:
        return v - (v * x.conj()).real * x

    gradient = tangent(point, 2 * (point @ baseband - target) @ baseband.conj().T)
    direction, step = -gradient, 1 / norm(baseband, 2) ** 2
    for _ in range(50):
        slope, step = np.vdot(gradient, direction).real, 2 * step
        if slope > -1e-9:
            break
        while cost(_phases(point + step * direction)) > cost(point) + 0.5 * step * slope:
            step /= 2
        point = _phases(point + step * direction)
        old, gradient = gradient, tangent(point, 2 * (point @ baseband - target) @ baseband.conj().T)
        beta = max(0, np.vdot(gradient, gradient - tangent(point, old)).real / norm(old) ** 2)
        direction = beta * tangent(point, direction) - gradient
    return point


def sohrabi_yu(a_r: Array, a_t: Array, total: list[Array], system: Any) -> Beams:
    def fit(gram: Array, wired: Array) -> Array:
        analog, gram, before = wired.astype(complex), gram / wired[:, 0].sum(), -np.inf
        while True:
            for j in range(analog.shape[1]):
                rest = np.delete(analog, j, 1)
                c = np.eye(rest.shape[1]) + rest.conj().T @ gram @ rest
                g = gram - gram @ rest @ inv(c) @ rest.conj().T @ gram
                for i in np.flatnonzero(wired[:, j]):
                    analog[i, j] = _phases(g[i] @ analog[:, j] - g[i, i] * analog[i, j])
            value = np.linalg.slogdet(np.eye(analog.shape[1]) + analog.conj().T @ gram @ analog)[1]
            if value - before < 1e-3 * value:
                return analog
            before = value

    return _tx_then_rx(fit, total, system)


def sic(a_r: Array, a_t: Array, total: list[Array], system: Any) -> Beams:
    def fit(gram: Array, wired: Array) -> Array:
        analog = np.zeros(wired.shape, complex)
        for n, own in enumerate(wired.T):
            analog[own, n] = _phases(eigh(gram[np.ix_(own, own)])[1][:, -1]) / np.sqrt(own.sum())
            seen = gram @ analog[:, n]
            gram = gram - np.outer(seen, seen.conj()) / (1 + np.vdot(analog[:, n], seen).real)
        return analog

    return _tx_then_rx(fit, total, system)


def _tx_then_rx(fit: Callable[[Array, Array], Array], total: list[Array], system: Any) -> Beams:
    def wiring(name: str, antennas: int, chains: int) -> Array:
        if name == "fully_connected":
            return np.ones((antennas, chains), bool)
        return np.repeat(np.eye(chains, dtype=bool), antennas // chains, 0)

    gram = np.mean([h.conj().T @ h for h in total], 0) / system.tx_chains
    precoder = fit(gram, wiring(system.tx_analog, system.tx_elements, system.tx_chains))
    signals = [g @ water_filled(g, system.streams) for g in (h @ qr(precoder)[0] for h in total)]
    gram = np.mean([s @ s.conj().T for s in signals], 0)
    return precoder, fit(gram, wiring(system.rx_analog, system.rx_elements, system.rx_chains))


def link_matrices(links: list[dense.Link], system: Any) -> list[Array]:
    """Return the ``[K, rows, columns]`` links ``tr``, ``ti`` and ``ir``."""
    arrays = (system.rx, system.tx), (system.irs, system.tx), (system.rx, system.irs)
    tr, ti, ir = (
        np.array(dense.link_matrices(x, *ends, system)[2]) for x, ends in zip(links, arrays, strict=True)
    )
    power, noise = dense.budget(system)
    return [tr * np.sqrt(power / noise), ti * np.sqrt(power / noise), ir]


def elementwise(tr: Array, ti: Array, ir: Array, system: Any) -> Array:
    """In OFDM, each element takes the best of 256 phases."""

    def total(irs: Array) -> Array:
        return tr + (ir * irs) @ ti

    def rate(irs: Array) -> float:
        return digital_rate(list(total(irs)), system.streams)

    circle = np.exp(2j * np.pi * np.arange(256) / 256)
    irs, before = max(np.exp(2j * np.pi * np.random.default_rng(0).random((100, ti.shape[1]))), key=rate), 0.0
    while rate(irs) - before > 1e-4 * before:
        before, precoders = rate(irs), np.array([water_filled(h, system.streams) for h in total(irs)])
        signals, incident = total(irs) @ precoders, ti @ precoders
        for m in range(len(irs)):
            own = ir[:, :, m, None] * incident[:, None, m]
            rest = signals - irs[m] * own
            a = np.eye(tr.shape[1]) + rest @ _adjoint(rest) + own @ _adjoint(own)
            b = own @ _adjoint(rest)
            if len(tr) == 1:
                irs[m] = _phases(max(eigvals(solve(a[0], b[0])), key=abs)).conj()
            else:
                turned = circle[:, None, None, None] * b
                irs[m] = circle[np.linalg.slogdet(a + turned + _adjoint(turned))[1].sum(1).argmax()]
            signals = rest + irs[m] * own
    return irs


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def sdr(tr: Array, ti: Array, ir: Array, system: Any) -> Array:
    form, random = quadratic_form(tr, ti, ir), np.random.default_rng(0)
    values, vectors = eigh(relaxation(form / abs(form).max()))
    noise = random.normal(size=(len(form), 100)) + 1j * random.normal(size=(len(form), 100))
    draws = vectors * np.sqrt(values.clip(0)) @ noise
    draws = _phases(draws / draws[-1])
    return draws[:-1, (draws.conj() * (form @ draws)).real.sum(0).argmax()]


def quadratic_form(tr: Array, ti: Array, ir: Array) -> Array:
    """Return ``R``, with which the channel's squared norm is ``[irs, 1]^H R [irs, 1]``."""
    columns = np.column_stack([np.einsum("krm,kmt->krtm", ir, ti).reshape(tr.size, -1), tr.ravel()])
    return columns.conj().T @ columns


def relaxation(form: Array) -> Array:
    """Maximise ``trace(form X)`` at a unit diagonal, by a primal-dual interior-point method.

    Reference: Helmberg, Rendl, Vanderbei and Wolkowicz, SIAM J. Optim. 1996.
    """

    def length(matrix: Array, change: Array) -> float:
        step = 1.0
        while eigvalsh(matrix + step * change)[0] <= 0:
            step *= 0.7
        return 0.95 * step

    x, y = np.eye(len(form), dtype=complex), 1.1 * abs(form).sum(1) + 1e-3
    while (gap := np.vdot(np.diag(y) - form, x).real) > 1e-5 * y.sum():
        inverse, barrier = inv(np.diag(y) - form), gap / len(form) / 4
        dy = solve((inverse * x.T).real, barrier * inverse.diagonal().real - 1)
        dx = barrier * inverse - x - (inverse * dy) @ x
        dx = (dx + dx.conj().T) / 2
        x, y = x + length(x, dx) * dx, y + length(np.diag(y) - form, np.diag(dy)) * dy
    return x


BEAMS = {method.__name__: method for method in (omp, pe_altmin, mo_altmin, sohrabi_yu, sic)}
SURFACES = {method.__name__: method for method in (elementwise, sdr)}


def rate_of(name: str, links: list[dense.Link], system: Any) -> float:
    """Return the rate of beams under the paper's IRS, or that of an IRS on fully digital arrays."""
    if name in BEAMS:
        a_r, a_t, total = total_channel(links, system)
        return hybrid_rate(total, BEAMS[name](a_r, a_t, total, system), system.streams)
    tr, ti, ir = link_matrices(links, system)
    return digital_rate(list(tr + (ir * SURFACES[name](tr, ti, ir, system)) @ ti), system.streams)
