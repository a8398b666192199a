"""The analytic design of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

from torch import Tensor

from ..optim.projection import Projection
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel, TotalChannel
from ..physics.design import Design
from ..stages.analog.selection import select_beams
from ..stages.baseband.water_filling import aligned_design
from .base import Model


class Expert(Model):
    """Computes the closed-form hybrid design of Hong, Park, Kim and Choi (IEEE TWC 2022).

    These are the paper's Algorithms 1 (narrowband) and 2 (OFDM):

    - The IRS aligns the strongest TX-IRS path with the strongest IRS-RX path.
    - The analog beams are the array responses of the paths that carry most power. In OFDM the subcarriers
      vote for them.
    - The baseband water-fills the effective channel as if the analog beams were orthonormal, and is then
      scaled to the power budget.

    With few-bit phase shifters it rounds its phases. Config name: ``expert``. It needs CSI as paths with
    angles, and serves one user.
    """

    _projection = Projection()
    _native_values_per_phase = 1

    def design(self, bound: BoundChannel) -> Design:
        return aligned_design(require_paths(bound, "Expert"))

    def beams(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        """Select the analog beams alone. The refiners use this stage.

        Args:
            total: The total channel under a chosen IRS, from ``bound.reflect(irs)``.

        Returns:
            The ``[B, Nt, tx_chains]`` analog precoder and the ``[B, Nr, rx_chains]`` analog combiner.
        """
        return select_beams(total)
