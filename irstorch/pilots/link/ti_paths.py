"""The paths from TX to IRS: those that a link offers, those learned for a site, or a search for them.

All are given under a spacing of one wavelength, at which every spatial frequency is a direction.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channels import Link
from ...numerics import abs2, cis, linalg, over_largest, power_or_zero, select, to_complex
from ...physics import Paths, frequencies_of, map_tensors, patterned
from ...stages import irs_from_phases
from ..directions import Grid, angles_of, response
from .receiver import PilotReceiver

_SLOTS_TO_VERIFY = 24  # from which it pays to make sure that the IRS is where a site's weights expect it
_SNR_TO_OVERRULE = 12.0  # that another direction needs to overrule them
_SAME_SITE = 0.5  # the least overlap of two TX-IRS links that count as the same


def offers_ti(link: Link) -> bool:
    return link.ti is not None and link.ti.gain.shape[-1] > 0


def assumed_ti(receiver: PilotReceiver, expected: Paths | None, verify: bool) -> tuple[Paths, Tensor]:
    """The link's own paths, or else the expected ones, or else one path of gain one, which costs slots.

    Returns:
        Those, and a ``[B]`` mask of the samples whose TX-IRS link has turned out not to be the expected one.
    """
    nowhere, offered = torch.zeros_like(receiver.scale, dtype=torch.bool), receiver.link.ti
    expected = None if expected is None else _for_each_sample(receiver, expected)
    if offered is not None and offers_ti(receiver.link):
        ti = _offered(receiver, offered)
        return ti, nowhere if expected is None else _overlap(receiver, ti, expected) < _SAME_SITE
    if expected is not None and (receiver.slots < _SLOTS_TO_VERIFY or not verify):
        return expected, nowhere
    grid, powers = _search(receiver)
    top, index = powers.max(1, keepdim=True)
    departure = angles_of(grid.frequencies[index])
    zero = torch.zeros_like(departure[0])
    found = Paths((zero + 1).to(to_complex(zero.dtype)), *departure, zero, zero + math.pi / 2, zero)
    if expected is None:
        return found, nowhere
    near = abs2(grid.pattern(response(grid.shape, frequencies_of(*expected[1:3], 1)))).argmax(2)
    other_site = (top[:, 0] > 2 * powers.gather(1, near).amax(1)) & (top[:, 0] > _SNR_TO_OVERRULE)
    found = map_tensors(found, lambda x: pad(x, (0, expected.gain.shape[1] - 1)))
    return select(other_site, found, expected), other_site


def steady_paths(
    matrices: Tensor, tx: tuple[int, int], irs: tuple[int, int], count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Matching pursuit on what ``[B, M, Nt]`` matrices have in common, up to a phase of each one's own.

    Returns:
        ``[count]`` gains, ``[count, 2]`` frequencies of departure and of arrival, and the share of the
        matrices' energy that those paths explain.
    """
    size = matrices.abs().amax().clamp_min(1e-30)
    flat = (matrices / size).flatten(1)
    mean = flat[linalg.energy(flat).argmax(0, keepdim=True)][0]
    for _ in range(2):
        mean = (flat * cis(-linalg.angle(flat @ mean.conj()))[:, None]).mean(0)
    mean = mean * cis(linalg.angle((flat @ mean.conj()).sum()))  # a phase that they share is kept
    rest, found = mean.view(matrices.shape[1:]), []
    for _ in range(count):
        arriving = rest[:, linalg.energy(rest.T).argmax(0, keepdim=True)][:, 0]
        for _ in range(2):
            arrival = _peak(irs, arriving)
            departure = _peak(tx, rest.mH @ response(irs, arrival))
            arriving = rest @ response(tx, departure)
        gain = (response(irs, arrival).conj() * arriving).sum() / rest.numel()
        rest = rest - gain * response(irs, arrival)[:, None] * response(tx, departure).conj()
        found.append((gain * size, departure, arrival))
    fitted = mean - rest.flatten()
    explained = abs2(flat @ fitted.conj()) / (linalg.energy(flat) * linalg.energy(fitted) + 1e-30)
    gains, departures, arrivals = map(torch.stack, zip(*found, strict=True))
    return gains, departures, arrivals, explained.mean()


def _peak(shape: tuple[int, int], vector: Tensor) -> Tensor:
    """The ``[2]`` frequencies whose response is most like ``vector``, to a hundredth of a beamwidth."""
    grid = Grid.whole(shape, 2, vector)
    for reach in (0.3, 0.06, 0):
        best = abs2(grid.pattern(vector[None, None])).argmax(2)[0]
        peak = grid.frequencies.flatten(0, -2)[best]
        grid = grid.around(peak, 7, reach)
    return peak[0]


def _for_each_sample(receiver: PilotReceiver, paths: Paths) -> Paths:
    def own(x: Tensor) -> Tensor:
        kind = to_complex(like.dtype) if x.is_complex() else like.dtype
        return x.detach().to(like.device, kind).expand(len(like), -1)

    like = receiver.scale
    return map_tensors(paths, own)


def _offered(receiver: PilotReceiver, ti: Paths) -> Paths:
    ti, system = _for_each_sample(receiver, ti), receiver.system
    if system.subcarriers > 1 and ti.delay is None:
        raise ValueError("OFDM needs the delays of the link's ti")
    departure = angles_of(frequencies_of(ti.aod_az, ti.aod_zen, system.spacing))
    arrival = angles_of(frequencies_of(ti.aoa_az, ti.aoa_zen, system.irs_pitch))
    gain = patterned(ti, "ti", system).gain.to(to_complex(receiver.scale.dtype))
    return Paths(gain, *departure, *arrival, ti.delay)


def _overlap(receiver: PilotReceiver, *links: Paths) -> Tensor:
    """``[B]``: the cosine between two TX-IRS matrices."""

    def factors(paths: Paths) -> tuple[Tensor, Tensor]:
        gain = over_largest(paths.gain, 1)
        arriving = response(receiver.system.irs, frequencies_of(*paths[3:5], 1))
        return response(receiver.system.tx, frequencies_of(*paths[1:3], 1)), gain[..., None] * arriving

    def product(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
        return ((first[0] @ second[0].mH) * (first[1].conj() @ second[1].mT)).sum((1, 2)).abs()

    own, other = map(factors, links)
    return product(own, other) * power_or_zero(product(own, own) * product(other, other), -0.5)


def _search(receiver: PilotReceiver) -> tuple[Grid, Tensor]:
    """Return the TX's directions, and the power received from each under random probes, over the noise."""
    system, drawn = receiver.system, receiver.random_phases
    grid = Grid.whole(system.tx, 4, receiver.scale)
    count = min(receiver.slots // 3, 2 * math.ceil(system.tx_elements / system.tx_chains))
    beams = Grid.whole(system.tx, 1, receiver.scale).responses
    found = receiver.scale.new_zeros(receiver.samples, len(grid.frequencies))
    coverage = torch.full_like(found[:1], 1e-3)
    for slot in range(count if system.tx_elements > 1 else 0):
        chosen = beams.roll(-slot * system.tx_chains, 0)[: system.tx_chains].T
        few = count * system.tx_chains < system.tx_elements
        phases = drawn(("tx", slot), *chosen.shape) if few else linalg.angle(chosen)
        precoder = system.tx_end.from_phases(phases.expand(receiver.samples, -1, -1))
        irs = irs_from_phases(drawn(("irs", slot), system.irs_elements), system)
        combiner = system.rx_end.from_phases(drawn(("rx", slot), system.rx_elements, system.rx_chains))
        received, patterns = receiver.measure(irs, precoder, combiner), grid.pattern(precoder.mT)
        if receiver.feedback == "power":
            patterns = patterns.abs().to(received.dtype)
        found = found + abs2(received.flatten(1, 2) @ patterns.conj()).mean(1)
        coverage = coverage + abs2(patterns[:1]).sum(1)
    return grid, receiver.pooled(found) / coverage
