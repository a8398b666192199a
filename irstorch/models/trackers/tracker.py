"""The learned beam tracker."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...channels import Link, checked_feedback
from ...layers import Mobility, SiteFeed
from ...numerics import Config, Streams, checks, cis, full_precision, require
from ...physics import Channels, Design, System, Tracks, by_track, require_sizes, sizes_of
from ...pilots import FilterTuning, FrameFilter, Particles, SteeredLink
from ..pilot_model import PilotModel, measures
from ..running import check_memory

_USUAL_SNR = 100.0  # that an untrained model expects of an aligned IRS
_LEAST_EVIDENCE = -12.0  # nats for the site, which three users outside its prior fall below
_VALUES_PER_PARTICLE = 40  # at the peak of its memory, beside its responses along the IRS's two sides


class TrackerMemory(NamedTuple):
    """The state of :class:`Tracker` between frames: the posterior, and the number of frames so far."""

    particles: Particles
    frames: int


class Tracker(PilotModel):
    """Tracks one user's direction with a particle filter, whose prior and motion model are learned.

    Kalman filters follow the velocity and the gain, and a Markov chain models blockage. Each probe sums the
    beams of a few likely directions, to tell them apart. The data beam maximises the expected rate under the
    posterior.

    Training maximises the likelihood of the strongest plane wave in each frame's cascaded channel. It needs
    no positions and no pilots, so one set of weights serves any pilot budget and any feedback. The weights
    belong to one site, one frame duration and one set of array sizes. The shipped ones refuse simulated
    users of another site.

    Config name: ``tracker``. It needs pilots only. It serves one user with one stream via the IRS, from any
    TX array to an RX with an RF chain for each antenna. A direct link acts as noise.

    Args:
        system: The system whose sizes the model is built for. The power and the noise may change later.
        slots: The number of pilot slots in each frame.
        symbols: The number of pilot symbols in one slot.
        feedback: What the link reports: ``"coherent"`` (complex values with one phase reference),
            ``"incoherent"`` (an unknown phase in each slot) or ``"power"`` (squared moduli).
        particles: The number of particles, at least 16. The run time is proportional to it.
        tuning: The constants of the filter, as a :class:`FilterTuning` or a dict of the changed ones.
    """

    def __init__(
        self,
        system: System,
        slots: int = 2,
        symbols: int = 64,
        feedback: str = "coherent",
        particles: int = 1024,
        tuning: FilterTuning | Config | None = None,
    ) -> None:
        super().__init__(slots, symbols)
        self.feedback = checked_feedback(feedback)
        self.particles = checks.integer("particles", particles, 16, 1 << 20)
        self.tuning = FilterTuning.of(tuning)
        checks.integer(
            "tuning.draws", self.tuning.draws, self.tuning.probe_beams * self.tuning.probe_candidates
        )
        self.arguments: dict[str, Any] = {
            "system": sizes_of(system),
            "slots": slots,
            "symbols": symbols,
            "feedback": feedback,
            "particles": particles,
            "tuning": self.tuning.changes(),
        }
        self.feed, self.mobility = SiteFeed(system.tx_elements, system.irs), Mobility(system.irs)

    @torch.no_grad()
    @measures
    def track(self, link: Link, memory: TrackerMemory | None = None) -> tuple[Design, TrackerMemory]:
        require_sizes(self.arguments["system"], sizes_of(link.system))
        check_memory(memory, TrackerMemory, link)
        steered = SteeredLink(link, self.feed.beam_phases()[None], "Tracker")
        frame, offsets = memory.frames if memory else 0, self.feed.irs_phases().to(link.dtype)
        streams = Streams.numbered(torch.arange(frame, frame + 1, device=link.device), "tracker")
        prior = partial(self.mobility.draw, guess=(_USUAL_SNR * link.symbols) ** 0.5 / steered.scale)
        posterior = FrameFilter(link.system.irs, prior, self.mobility, steered.scale, streams, self.tuning)
        posterior.start(memory and memory.particles, self.particles)
        while steered.left:
            irs, received = steered.read(posterior.probe() + offsets)
            posterior.observe(irs * cis(-offsets), received, steered.coherent)
        design = steered.design(posterior.beam(link.symbols * link.system.subcarriers) + offsets)
        return design, TrackerMemory(posterior.posterior(), frame + 1)

    @full_precision()
    def training_loss(self, tracks: Tracks, system: System) -> Tensor:
        """Return the scalar negative log-likelihood per frame of the tracks' directions and gains.

        Args:
            tracks: A batch of true tracks of at least two frames.
            system: A system with the sizes that the model was built for.
        """
        if not isinstance(tracks, Tracks) or tracks.frames < 2:
            raise ValueError("Tracker learns from tracks of at least two frames: set data.frames")
        require_sizes(self.arguments["system"], sizes_of(system))
        return self.mobility.nll(by_track(self.feed.wave_of(tracks.flat(), system), tracks.frames))

    def _through_frames(self, tracks: Tracks, system: System) -> Any:
        if getattr(self, "is_shipped", False) and not self.training and tracks.users in (None, 1):
            self._require_site(tracks.frame(0), system)
        return super()._through_frames(tracks, system)

    def _require_site(self, channel: Channels, system: System) -> None:
        require_sizes(self.arguments["system"], sizes_of(system))
        require(
            self.mobility.evidence(self.feed.wave_of(channel, system)) > _LEAST_EVIDENCE,
            lambda: (
                "the shipped tracker is for the site of task=tracking, and these users are not where it "
                "looks. Train it on their tracks (+experiment=tracking), or use the untrained "
                "Tracker(system)"
            ),
        )

    def _table_values(self, channel: Channels, system: System) -> float:
        return self.particles * (_VALUES_PER_PARTICLE + 3 * sum(system.irs)) + 200 * system.irs_elements
