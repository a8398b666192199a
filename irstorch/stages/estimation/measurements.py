"""Talking to a link: sending probes that the hardware can take, and keeping what was heard."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...channels.sounder import Link
from ...numerics import checks, draws, linalg
from ...physics.arrays import subcarrier_gains
from ...physics.channel import Paths, map_tensors
from ...physics.design import check_shape
from ..phases import beams_from_phases, irs_from_phases
from .directions import Grid, angles_of, frequencies_of, response


class Soundings:
    """A model's side of a link. If the TX does not know where the IRS is, the first slots go to finding it.

    Attributes:
        left: Slots still to be spent.
        scale: ``[B]``, what a gain of one between single elements reads as, in units of the noise.
        amplitude: ``[B]``, the norm of a precoder that spends the budget.
        ti: The TX-IRS paths under ``plain``, a copy of the system with a spacing of one wavelength. Where the
            link has none, one path of gain one stands in, and the unknown hop takes up the difference.
        feed: ``[B, Nt]``, the beam that lights the IRS best.
        lit: ``[B, M]``, what that beam brings to each element.
        heard: For each slot ``[B, K, R]``, with white noise of unit power.
        sent, reflected: For each slot, the ``[B, Nt]`` beam and the ``[B, M]`` field that leaves the IRS.
        listened: For each slot, ``[B, R, Nr]`` orthonormal receive beams.
    """

    def __init__(self, link: Link) -> None:
        self.link, self.system, self.samples = link, link.system, link.samples
        self.slots = self.left = checks.integer("the link's slots", link.slots)
        self._gain = checks.integer("the link's symbols", link.symbols) ** 0.5
        self.plain, system = replace(link.system, spacing=1.0), link.system
        power = torch.as_tensor(system.power_dbm).detach().to(link.device, torch.float64)
        ratio = 10 ** ((power - system.noise_dbm) / 20) * self._gain / system.subcarriers**0.5
        self.scale = ratio.to(link.dtype).expand(link.samples)
        watts = 10 ** (power / 10 - 3) / system.subcarriers
        self.amplitude = watts.sqrt().to(link.dtype).expand(link.samples)
        self.knows_ti = link.ti is not None and link.ti.gain.shape[-1] > 0
        self.ti = self._known(link.ti) if link.ti is not None and self.knows_ti else self._searched()
        self.ti_departures = response(system.tx, frequencies_of(self.ti.aod_az, self.ti.aod_zen, 1))
        self._arrivals = response(system.irs, frequencies_of(self.ti.aoa_az, self.ti.aoa_zen, 1))
        strongest = self.ti.gain.abs().argmax(1, keepdim=True)
        self.ti_delay = 0 if self.ti.delay is None else self.ti.delay.gather(1, strongest)
        # In OFDM the other paths arrive at other times, and count as clutter.
        self._gains = self.ti.gain if system.subcarriers == 1 else _only(self.ti.gain, strongest)
        self.feed = self._best_feed(linalg.take_rows(self.ti_departures, strongest)[:, 0])
        self.lit = self.illumination(self.feed)
        self._lit_phases = linalg.angle(self.lit)
        self.heard: list[Tensor] = []
        self.sent: list[Tensor] = []
        self.reflected: list[Tensor] = []
        self.listened: list[Tensor] = []

    def illumination(self, beam: Tensor) -> Tensor:
        """``H_ti beam``: ``[B, Nt]`` to ``[B, M]``."""
        weights = self._gains * (self.ti_departures.conj() * beam[:, None]).sum(2)
        return (weights[:, None] @ self._arrivals)[:, 0]

    def irs_for(self, field: Tensor) -> Tensor:
        """The ``[B, M]`` phases that give the feed's reflection the phases of ``field``."""
        return linalg.angle(field) - self._lit_phases

    def probe(self, irs: Tensor, beam: Tensor, combiner: Tensor) -> Tensor:
        """Spend a slot on ``[B, M]``, ``[B, Nt]`` and ``[B, Nr, R]`` phases, and return what was heard."""
        irs, sent = irs_from_phases(irs, self.system), beams_from_phases(beam[..., None], self.system)
        combiner = beams_from_phases(combiner, self.system)
        white = linalg.whitener(combiner)
        self.heard.append(self.measure(irs, sent, combiner)[..., 0] @ white.conj())
        self.sent.append(sent[..., 0])
        self.reflected.append(irs * self.illumination(sent[..., 0]))
        self.listened.append((combiner @ white).mT)
        return self.heard[-1]

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """``link.measure``, checked, and in units of the noise."""
        result = self.link.measure(irs, precoder, combiner)
        self.left -= 1
        shape = (self.samples, self.system.subcarriers, combiner.shape[2], precoder.shape[2])
        check_shape("what the link measured", result, shape)
        if not result.is_meta and (bad := ~result.isfinite().flatten(1).all(1)).any():
            raise ValueError(
                f"the link returned a NaN or an infinity in slot {self.slots - self.left} "
                f"of {self.slots}, first for sample {int(bad.int().argmax())}"
            )
        return result.to(irs.device, irs.dtype) * self._gain

    def random_phases(self, label: object, *shape: int) -> Tensor:
        """``[B, *shape]``, the same for every sample."""
        streams = draws.Streams.numbered(torch.arange(1, device=self.scale.device), "probes")
        phases = (2 * math.pi * streams.uniform(label, *shape)).to(self.scale.dtype)
        return phases.expand(self.samples, *shape)

    def spectrum(self, delay: Tensor) -> Tensor:
        """``[B, L]`` delays to the ``[B, L, K]`` turn of each subcarrier."""
        one = torch.ones_like(delay).to(delay.dtype.to_complex())
        return subcarrier_gains(one, delay, self.system.subcarriers, self.system.bandwidth_hz)

    def _known(self, ti: Paths) -> Paths:
        def own(x: Tensor) -> Tensor:
            kind = self.scale.dtype.to_complex() if x.is_complex() else self.scale.dtype
            return x.detach().to(self.scale.device, kind).expand(self.samples, -1)

        ti, spacing = map_tensors(ti, own), self.system.spacing
        if self.system.subcarriers > 1 and ti.delay is None:
            raise ValueError("OFDM needs the delays of the link's ti")
        departure, arrival = (angles_of(frequencies_of(*pair, spacing)) for pair in (ti[1:3], ti[3:5]))
        return Paths(ti.gain.to(self.scale.dtype.to_complex()), *departure, *arrival, ti.delay)

    def _searched(self) -> Paths:
        """The direction in which random probes come back strongest."""
        system, grid = self.system, Grid.whole(self.system.tx, 4, self.scale)
        count = min(self.slots // 3, 2 * math.ceil(system.tx_elements / system.tx_chains))
        beams = Grid.whole(system.tx, 1, self.scale).responses()
        found = self.scale.new_zeros(self.samples, len(grid.frequencies))
        coverage = torch.full_like(found[:1], 1e-3)
        for slot in range(count if system.tx_elements > 1 else 0):
            chosen = beams.roll(-slot * system.tx_chains, 0)[: system.tx_chains].T
            few = count * system.tx_chains < system.tx_elements
            phases = self.random_phases(("tx", slot), *chosen.shape) if few else linalg.angle(chosen)
            precoder = beams_from_phases(phases.expand(self.samples, -1, -1), system)
            irs = irs_from_phases(self.random_phases(("irs", slot), system.irs_elements), system)
            combiner = self.random_phases(("rx", slot), system.rx_elements, system.rx_chains)
            heard = self.measure(irs, precoder, beams_from_phases(combiner, system))
            patterns = grid.pattern(precoder.mT)
            found = found + linalg.abs2(heard.flatten(1, 2) @ patterns.conj()).sum(1)
            coverage = coverage + linalg.abs2(patterns[:1]).sum(1)
        departure = angles_of(grid.frequencies[(found / coverage).argmax(1, keepdim=True)])
        zero = torch.zeros_like(departure[0])
        return Paths((zero + 1).to(zero.dtype.to_complex()), *departure, zero, zero + math.pi / 2, zero)

    def _best_feed(self, beam: Tensor) -> Tensor:
        for _ in range(3 if self._gains.shape[1] > 1 else 0):  # raises the summed amplitude on the IRS
            lit = linalg.cis(linalg.angle(self.illumination(beam)))
            weights = self._gains.conj() * (self._arrivals.conj() * lit[:, None]).sum(2)
            beam = (weights[:, None] @ self.ti_departures)[:, 0]
            beam = linalg.cis(linalg.angle(beam))
        return beams_from_phases(linalg.angle(beam)[..., None], self.system)[..., 0]


def _only(values: Tensor, index: Tensor) -> Tensor:
    return values * (torch.arange(values.shape[1], device=values.device) == index)
