"""The probes that were sent on a link, what each one received, and a test for phase drift among them.

The test repeats a strong probe. With ``c = y1^H y2`` of the two results, twice ``|c| - Re(c)`` is chi-squared
with one degree of freedom on a coherent link, and grows as ``|c|`` times the squared phase rotation on any
other.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...channels import Link, warn_of_plane_hypotheses
from ...numerics import abs2, cis, linalg, select, take_rows, to_complex, warn, whitener
from ...physics import Paths, frequencies_of, subcarrier_gains
from ...stages import irs_from_phases
from ..directions import response
from ..tuning import DEFAULT_SENSING, SensingTuning
from .receiver import PilotReceiver
from .ti_paths import assumed_ti, offers_ti

_SLOTS_FOR_ONE_REPEAT = 6  # the fewest slots. Only a user with a high SNR spends a slot on the test.
_SLOTS_FOR_TWO_REPEATS = 16
_LEAST_SNR = 16.0  # energy above the noise's; the rotation is then known to 14 degrees
_HARMLESS = 0.003  # in squared radians. A rotation of a few degrees is no drift, at any SNR.
_THRESHOLD = 4.0  # a false alarm rate of 1 in 200, and a false alarm costs little


class DriftCheck:
    """Repeats a probe halfway through a budget, and again near its end.

    Attributes:
        coherent: ``[B]``, false where a repeated probe came back with another phase.
    """

    def __init__(self, slots: int, like: Tensor) -> None:
        self._due = {slots // 2} if slots >= _SLOTS_FOR_ONE_REPEAT else set()
        self._due |= {3} if slots >= _SLOTS_FOR_TWO_REPEATS else set()
        self.coherent = torch.ones_like(like, dtype=torch.bool)
        self._score, self._count = like.new_zeros(()), like.new_zeros(())

    def due(self, received: list[Tensor], left: int) -> bool:
        return left in self._due and len(received) > 1

    def choose(self, received: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The ``[B]`` earlier slot that would show a drift best, and whether it is worth repeating."""
        earlier = torch.stack(received, 1).detach().flatten(2)
        noise = earlier.shape[2]
        excess = linalg.energy(earlier) - noise - 2 * noise**0.5
        age = torch.arange(len(received), 0, -1, device=earlier.device)
        slot = (excess.clamp_max(1 / _HARMLESS) * age).where(excess > _LEAST_SNR, -1).argmax(1)
        return slot, (excess.amax(1) > _LEAST_SNR) & self.coherent

    def compare(self, first: Tensor, again: Tensor, repeated: Tensor) -> None:
        product = (first.conj() * again).detach().flatten(1).sum(1)
        score = 2 * (product.angle() / 2).sin().square() * product.abs() / (1 + _HARMLESS * product.abs())
        score = score.where(repeated, 0)
        self.coherent = self.coherent & (score < _THRESHOLD)
        self._score, self._count = self._score + score.sum(), self._count + repeated.sum()

    def report(self) -> None:
        """Warn if the batch's test statistics lie far above 1/2, their mean on a coherent link."""
        if not self._score.is_meta and self._score > 0.6 * self._count + 4 * self._count.sqrt() + 7:
            warn(
                "this link claims to be coherent, but a repeated probe came back with another phase. The "
                'loss of coherence costs rate; say feedback="incoherent" (pilots.feedback=incoherent)'
            )


_DETECTION_THRESHOLD = 3  # standard deviations


class ProbeHistory(PilotReceiver):
    """The probes of a search for paths. If the TX does not know where the IRS is, the first slots find it.

    Args:
        expected: The TX-IRS paths that a model has learned, in the form of ``ti``. They are used if the
            link has none.
        check_drift: Use one or two slots to test a coherent link for phase drift.
        verify: On a long budget, check the expected paths by a search. A direct link would mislead that.

    Attributes:
        other_site: ``[B]``, true where the TX-IRS link has turned out not to be the expected one.
        unverified: The expected one is used unchecked.
        ti: The TX-IRS paths under ``plain``, a copy of the system with a spacing of one wavelength. Where the
            link has none, one path of gain one is assumed, and the unknown hop absorbs the difference.
        feed: ``[B, Nt]``, the beam that illuminates the IRS best.
        incident: ``[B, M]``, what that beam brings to each element.
        received: For each slot ``[B, K, R]``, with white noise of unit power. For powers, their roots.
        sent, reflected: For each slot, the ``[B, Nt]`` beam and the ``[B, M]`` field that leaves the IRS.
        rx_beams: For each slot ``[B, R, Nr]``, orthonormal unless the feedback is power.
    """

    def __init__(
        self,
        link: Link,
        expected: Paths | None = None,
        check_drift: bool = False,
        verify: bool = False,
        by_directions: bool = True,
        tuning: SensingTuning = DEFAULT_SENSING,
    ) -> None:
        super().__init__(link)
        system, self.tuning = link.system, tuning
        self.plain = replace(
            system, spacing=1.0, irs_spacing=None, irs_pattern=None, irs_gain="directivity", squint=False
        )
        if by_directions:
            warn_of_plane_hypotheses(link)
        check_drift = check_drift and self.feedback == "coherent"
        self._drift = DriftCheck(self.slots, self.scale) if check_drift else None
        self._checked = False
        self.knows_ti = expected is not None or offers_ti(link)
        self.ti, self.other_site = assumed_ti(self, expected, verify)
        self.unverified = expected is not None and not offers_ti(link) and self.left == self.slots
        self.ti_departures = response(system.tx, frequencies_of(self.ti.aod_az, self.ti.aod_zen, 1))
        self._arrivals = response(system.irs, frequencies_of(self.ti.aoa_az, self.ti.aoa_zen, 1))
        strongest = self.ti.gain.abs().argmax(1, keepdim=True)
        self.ti_delay = 0 if self.ti.delay is None else self.ti.delay.gather(1, strongest)
        # In OFDM the other paths arrive at other times, and count as clutter.
        self._gains = self.ti.gain if system.subcarriers == 1 else _only(self.ti.gain, strongest)
        self.feed = self._best_feed(take_rows(self.ti_departures, strongest)[:, 0])
        self.incident = self.illumination(self.feed)
        self._incident_phases = linalg.angle(self.incident)
        self.received: list[Tensor] = []
        self.sent: list[Tensor] = []
        self.reflected: list[Tensor] = []
        self.rx_beams: list[Tensor] = []
        self._probes: list[tuple[Tensor, ...]] = []

    def by_coherence(self, coherent: Callable[[], Tensor], by_moduli: Callable[[], Tensor]) -> Tensor:
        """The first result for the samples that have a phase reference, and the second for the others."""
        if self.feedback != "coherent":
            return by_moduli()
        if self._drift and self._checked:
            return select(self._drift.coherent, coherent(), by_moduli())
        return coherent()

    def has_signal(self) -> bool:
        """Whether the batch's energy lies clearly above the noise's."""
        powers = abs2(torch.stack(self.received).detach())
        return powers.is_meta or bool(powers.mean() > 1 + _DETECTION_THRESHOLD * powers.numel() ** -0.5)

    def finish(self) -> None:
        if self._drift:
            self._drift.report()

    def illumination(self, beam: Tensor) -> Tensor:
        """``H_ti beam``: ``[B, Nt]`` to ``[B, M]``."""
        weights = self._gains * (self.ti_departures.conj() * beam[:, None]).sum(2)
        return (weights[:, None] @ self._arrivals)[:, 0]

    def irs_for(self, field: Tensor) -> Tensor:
        """The ``[B, M]`` phases that give the feed's reflection the phases of ``field``."""
        return linalg.angle(field) - self._incident_phases

    def probe(self, irs: Tensor, beam: Tensor, combiner: Tensor) -> Tensor:
        """Measure one slot with ``[B, M]``, ``[B, Nt]`` and ``[B, Nr, R]`` phases; return the signal."""
        phases, drift = (irs, beam, combiner), self._drift
        if drift and drift.due(self.received, self.left):
            slot, repeated = drift.choose(self.received)
            rows = torch.arange(self.samples, device=slot.device)
            earlier = (torch.stack(parts)[slot, rows] for parts in zip(*self._probes, strict=True))
            self._send(*(select(repeated, *pair) for pair in zip(earlier, phases, strict=True)))
            drift.compare(torch.stack(self.received)[slot, rows], self.received[-1], repeated)
            # Where reading a flag costs nothing, a fully coherent batch skips the non-coherent processing.
            self._checked = not (slot.is_cpu and drift.coherent.all())
        else:
            self._send(*phases)
        return self.received[-1]

    def _send(self, *phases: Tensor) -> None:
        irs = irs_from_phases(phases[0], self.system)
        sent = self.system.tx_end.from_phases(phases[1][..., None])
        combiner = self.system.rx_end.from_phases(phases[2])
        received = self.measure(irs, sent, combiner)[..., 0]
        if self.feedback != "power":
            white = whitener(combiner)
            received, combiner = received @ white.conj(), combiner @ white
        self._probes.append(phases)
        self.received.append(received)
        self.sent.append(sent[..., 0])
        self.reflected.append(irs * self.illumination(sent[..., 0]))
        self.rx_beams.append(combiner.mT)

    def spectrum(self, delay: Tensor) -> Tensor:
        """``[B, L]`` delays to the ``[B, L, K]`` phase rotation of each subcarrier."""
        one = torch.ones_like(delay).to(to_complex(delay.dtype))
        return subcarrier_gains(one, delay, self.system.subcarriers, self.system.bandwidth_hz)

    def _best_feed(self, beam: Tensor) -> Tensor:
        for _ in range(3 if self._gains.shape[1] > 1 else 0):  # raises the summed amplitude on the IRS
            incident = cis(linalg.angle(self.illumination(beam)))
            weights = self._gains.conj() * (self._arrivals.conj() * incident[:, None]).sum(2)
            beam = (weights[:, None] @ self.ti_departures)[:, 0]
            beam = cis(linalg.angle(beam))
        return self.system.tx_end.from_phases(linalg.angle(beam)[..., None])[..., 0]


def _only(values: Tensor, index: Tensor) -> Tensor:
    return values * (torch.arange(values.shape[1], device=values.device) == index)
