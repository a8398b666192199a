"""The analytic design of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

from torch import Tensor

from ...numerics import accelerated
from ...optim import Projection
from ...physics import BoundChannel, Design, TotalChannel, require_paths
from ...stages import reflect_aligned, select_beams, select_projected_beams, water_filled_design
from ..base import Model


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

    @accelerated
    def design(self, bound: BoundChannel) -> Design:
        # 1. The IRS undoes the phases of the strongest pair of paths: irs = M a(departure) conj(a(arrival)).
        total = reflect_aligned(require_paths(bound, "Expert"))
        # 2. The analog beams are the responses a of the paths with the largest norm(H a), or norm(a^H H).
        precoder, combiner = select_projected_beams(total)
        # 3. With W_RF^H H F_RF = U S V^H, the baseband is F_BB = V sqrt(water-filled powers), and W_BB = U.
        return water_filled_design(total, precoder, combiner)

    def beams(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        """Select the analog beams alone. The refiners use this stage.

        Args:
            total: The total channel under a chosen IRS, from ``bound.reflect(irs)``.

        Returns:
            The ``[B, Nt, tx_chains]`` analog precoder and the ``[B, Nr, rx_chains]`` analog combiner.
        """
        return select_beams(total)
