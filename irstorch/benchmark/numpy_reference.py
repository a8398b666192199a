"""The paper's design on dense matrices in plain NumPy, one channel at a time.

It shares no code with irstorch. The tests hold the fast path against it, and the benchmark times it.
"""

from typing import Any

import numpy as np

Array = np.ndarray
Link = dict[str, Array]


def split(channel: Any) -> list[list[Link]]:
    """A batch of tensors as a list of channels, each three links of float64 arrays without padding."""
    links = [
        {k: v.cpu().numpy().astype(complex if k == "gain" else float) for k, v in paths._asdict().items()}
        for paths in channel
    ]
    return [
        [{k: v[i][link["gain"][i] != 0] for k, v in link.items()} for link in links]
        for i in range(len(links[0]["gain"]))
    ]


def responses(shape: tuple[int, int], azimuth: Array, zenith: Array, spacing: float) -> Array:
    """Unit-norm planar responses, one path a column."""
    horizontal, vertical = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    phase = np.outer(horizontal, np.sin(azimuth) * np.sin(zenith)) + np.outer(vertical, np.cos(zenith))
    return np.exp(2j * np.pi * spacing * phase) / np.sqrt(len(horizontal))


def link_matrices(link: Link, rows: Any, columns: Any, system: Any) -> tuple[Array, Array, list[Array]]:
    """A_r, A_t and H[k]."""
    a_r = responses(rows, link["aoa_az"], link["aoa_zen"], system.spacing)
    a_t = responses(columns, link["aod_az"], link["aod_zen"], system.spacing)
    alpha, a_t_h = link["gain"] * np.sqrt(len(a_r) * len(a_t)), a_t.conj().T
    offsets = np.arange(system.subcarriers) * system.bandwidth_hz / system.subcarriers
    return a_r, a_t, [(a_r * (alpha * np.exp(-2j * np.pi * link["delay"] * f))) @ a_t_h for f in offsets]


def total_channel(
    links: list[Link], system: Any, irs: Array | None = None
) -> tuple[Array, Array, list[Array]]:
    """The beam candidates A_r and A_t, and H_tot[k] under ``irs`` (by default the paper's v*)."""
    tr, ti, ir = links
    tr_r, tr_t, h_tr = link_matrices(tr, system.rx, system.tx, system)
    ti_r, ti_t, h_ti = link_matrices(ti, system.irs, system.tx, system)
    ir_r, ir_t, h_ir = link_matrices(ir, system.rx, system.irs, system)
    if irs is None:
        irs = len(ti_r) * ti_r[:, np.argmax(abs(ti["gain"]))].conj() * ir_t[:, np.argmax(abs(ir["gain"]))]
    total = [direct + (out * irs) @ into for direct, into, out in zip(h_tr, h_ti, h_ir, strict=True)]
    return np.hstack([tr_r, ir_r]), np.hstack([tr_t, ti_t]), total


def budget(system: Any) -> tuple[float, float]:
    """Watts of signal and of noise on each subcarrier."""
    return 10 ** (system.power_dbm / 10 - 3) / system.subcarriers, 10 ** (system.noise_dbm / 10 - 3)


def water_fill(values: Array, power: float, noise: float) -> Array:
    floors = noise / np.maximum(values, 1e-100) ** 2
    active = len(floors)
    while active > 1 and (power + floors[:active].sum()) / active <= floors[active - 1]:
        active -= 1
    return np.maximum((power + floors[:active].sum()) / active - floors, 0)


def choose(candidates: Array, matrices: list[Array], chains: int) -> Array:
    power = np.array([np.linalg.norm(h @ candidates, axis=0) ** 2 for h in matrices])
    votes = np.bincount(np.argsort(-power, axis=1)[:, :chains].ravel(), minlength=power.shape[1])
    return candidates[:, np.lexsort((-power.sum(0), -votes))[:chains]]


def rate(h: Array, precoder: Array, combiner: Array, noise: float) -> float:
    """The paper's rate formula, as written."""
    signal = combiner.conj().T @ h @ precoder
    ratio = np.linalg.solve(noise * combiner.conj().T @ combiner, signal @ signal.conj().T)
    return float(np.linalg.slogdet(np.eye(len(ratio)) + ratio)[1] / np.log(2))


def expert_rate(links: list[Link], system: Any, irs: Array | None = None) -> float:
    """Algorithms 1 and 2, then the rate."""
    a_r, a_t, total = total_channel(links, system, irs)
    f_rf = choose(a_t, total, system.tx_chains)
    w_rf = choose(a_r, [h.conj().T for h in total], system.rx_chains)
    power, noise = budget(system)
    streams, rates = system.streams, []
    for h in total:
        u, s, vh = np.linalg.svd(w_rf.conj().T @ h @ f_rf)
        precoder = f_rf @ (vh[:streams].conj().T * np.sqrt(water_fill(s[:streams], power, noise)))
        precoder *= np.sqrt(power) / np.linalg.norm(precoder)
        rates.append(rate(h, precoder, w_rf @ u[:, :streams], noise))
    return float(np.mean(rates))


def digital_rate(links: list[Link], system: Any, irs: Array | None = None) -> float:
    power, noise = budget(system)
    values = [
        np.linalg.svd(h, compute_uv=False)[: system.streams] for h in total_channel(links, system, irs)[2]
    ]
    return float(np.mean([np.log2(1 + water_fill(s, power, noise) * s**2 / noise).sum() for s in values]))
