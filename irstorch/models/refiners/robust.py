"""The learned correction of the expert for imperfect CSI, which is also a template for your own model."""

import torch
from torch import Tensor, nn

from ...numerics import checks, energy
from ...physics import BoundChannel, Design, require_paths
from ...stages import IRS_FACTORS, MODE_FACTORS, EndModes, Uncertainty, uncertainty_of, widened_design
from ..csi.expert import Expert
from ..error_aware import ErrorAware

_CHANNEL_FEATURES, _MODE_FEATURES = 7, 8
_FIRST_FACTOR = 0.02  # not zero, where widening either way would be alike and have no gradient


class RobustRefiner(ErrorAware):
    """Learns to widen the expert's design for the errors of the channel estimate.

    The expert, a layer without parameters, aligns the IRS on the estimate. One network then bends the IRS's
    phases, which widens its beam. A second shapes each of the strongest modes at both ends: it tapers the
    mode, weighs it against the others, and at the RX adds difference beams. The analog beams are fitted to
    the result.

    The networks read SNRs, and how many beamwidths the errors move each beam. So one set of weights serves
    any size of the errors, power, array size and number of subcarriers. Their outputs are multiplied by the
    errors, so with perfect CSI they change nothing. :meth:`ErrorAware.with_errors` tells the model the
    errors.

    Config name: ``robust``. It needs an estimate as paths with angles, and serves one user.

    Args:
        hidden: The width of both networks.
    """

    _values_per_phase = 12

    def __init__(self, hidden: int = 48) -> None:
        super().__init__()
        self.expert = Expert()
        self.irs_network = _network(_CHANNEL_FEATURES, checks.integer("hidden", hidden, 1, 4096), IRS_FACTORS)
        self.mode_network = _network(_CHANNEL_FEATURES + _MODE_FEATURES, hidden, MODE_FACTORS)
        self.arguments = {"hidden": hidden}

    def design(self, bound: BoundChannel) -> Design:
        estimate, errors = require_paths(bound, "RobustRefiner").detached(), self.errors
        irs = self.expert.irs(estimate.continuous().ideal())
        known = uncertainty_of(estimate, irs, errors.angle_error_deg, errors.gain_error)
        shared = _channel_features(known, errors.gain_error)
        tx, rx = (_mode_features(modes, is_rx, shared) for is_rx, modes in enumerate((known.tx, known.rx)))
        factors = _run(self.irs_network, shared), _run(self.mode_network, tx), _run(self.mode_network, rx)
        return widened_design(known, *factors)


def _channel_features(known: Uncertainty, gain_error: float) -> Tensor:
    """``[B, 7]``: the IRS's spreads; the reflected, the best direct and the total SNR; the gain error."""
    gains, is_reflected = known.tx.gains, known.tx.is_reflected
    snrs = torch.stack([(gains * is_reflected).sum(1), (gains * (1 - is_reflected)).amax(1), gains.sum(1)], 1)
    spreads = 2 * known.irs_spreads.abs().log1p()
    return torch.cat([spreads, _level(snrs), torch.full_like(snrs[:, :1], gain_error)], 1)


def _mode_features(modes: EndModes, is_rx: int, shared: Tensor) -> Tensor:
    """``[B, n, 15]``: each mode's spreads, SNR, route and purity, beside the features of its channel."""
    level, purity = _level(modes.gains), 4 * energy(modes.nearest.mT) - 3
    own = torch.stack(
        [level, level - level[:, :1], modes.is_reflected, purity, torch.full_like(level, is_rx)], 2
    )
    return torch.cat([3 * modes.spreads.abs().log1p(), own, shared[:, None].expand(-1, own.shape[1], -1)], 2)


def _level(snr: Tensor) -> Tensor:
    return snr.clamp(1e-2, 1e6).log() / 3


def _network(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.constant_(last.bias, _FIRST_FACTOR)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), last)


def _run(network: nn.Sequential, features: Tensor) -> Tensor:
    """The channel may have another precision than the weights."""
    return network(features.to(next(network.parameters()).dtype)).to(features.dtype)
