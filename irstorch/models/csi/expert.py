"""The analytic design of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

from ...numerics import accelerated
from ...physics import BoundChannel, Channels, Design, Footprint, System, require_paths
from ...stages import align_irs, select_beams, water_filled_design
from .two_stage import TwoStage


class Expert(TwoStage):
    """Computes the closed-form hybrid design of Hong, Park, Kim and Choi (IEEE TWC 2022).

    These are the paper's Algorithms 1 (narrowband) and 2 (OFDM):

    - The IRS aligns the strongest TX-IRS path with the strongest IRS-RX path.
    - The analog beams are the array responses of the paths that carry most power. In OFDM the subcarriers
      vote for them.
    - The baseband water-fills the effective channel as if the analog beams were orthonormal, and is then
      scaled to the power budget.

    With few-bit phase shifters it rounds its phases, and its beams are projected onto any architecture but
    the fully connected one. Config name: ``expert``. It needs CSI as paths with angles, and serves one user.
    """

    _native_values_per_phase = 1

    def __init__(self) -> None:
        super().__init__(
            # 1. The IRS aligns the strongest pair of paths: irs = M a(departure) conj(a(arrival)).
            irs=align_irs,
            # 2. The analog beams are the responses a of the paths with the largest norm(H a), or norm(a^H H).
            beams=select_beams,
            # 3. With W_RF^H H F_RF = U S V^H, F_BB = V sqrt(water-filled powers) and W_BB = U.
            baseband=water_filled_design,
        )

    @property
    def has_own_steps(self) -> bool:
        """Whether none of the paper's three steps has been replaced by another."""
        return (self.irs, self.beams, self.baseband) == (align_irs, select_beams, water_filled_design)

    @accelerated
    def design(self, bound: BoundChannel) -> Design:
        return super().design(require_paths(bound, "Expert"))

    def _footprint(self, channel: Channels, system: System) -> Footprint:
        return (
            super()._footprint(channel, system)._replace(is_brief=type(self) is Expert and self.has_own_steps)
        )
