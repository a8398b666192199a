"""RISnet, of Peng, Siegismund-Poschmann and Jorswieck: a network that maps CSI to IRS phases."""

from typing import Any

import torch
from torch import Tensor, nn

from ...layers import ElementLayer, Standardize
from ...numerics import checks, eye_like, linalg, power_or_zero
from ...optim import design_for_irs
from ...physics import Bound, BoundGroup, Channels, System, as_matrices, unbound
from ...stages import irs_from_phases
from ..base import Model

_TRAINING_STEPS, _STEPS = 8, 25  # of the precoder's ascent; the gradient in the IRS needs it only roughly
_LEAST_RIDGE = 1e-8  # for a TX-IRS matrix of low rank


class RISNet(Model):
    """Maps CSI to IRS phases with RISnet, the network of Peng, Siegismund-Poschmann and Jorswieck.

    Each pair of a user and an element has four features: the modulus and the phase of ``H_ir`` and of
    ``H_tr pinv(H_ti)``. The latter expresses the direct link as a link via the IRS. Further RX antennas and
    subcarriers count as further users. The number of weights depends on neither the users nor the elements.
    It differs from the paper in these points:

    - The pseudo-inverse is regularised by default. Results mark that, or a smaller size, as ``reduced``.
    - The features are standardised.
    - The precoder comes from :func:`design_for_irs`, which reaches a fixed point of WMMSE.

    Config name: ``risnet``. It needs CSI, as paths or matrices, and serves one user or a group on a passive
    surface of any size.

    Args:
        layers: The number of layers. The default is the authors'.
        width: Each layer gives four sets of this many features. The default is the authors'.
        ridge: The regularisation of the pseudo-inverse, relative to the squared norm of ``H_ti``. The paper
            has 0, which under a line of sight amplifies the scattered part and hides the phases to be
            compensated.
    """

    _values_per_phase = 12

    def __init__(self, layers: int = 7, width: int = 8, ridge: float = 1.0) -> None:
        super().__init__()
        self.arguments: dict[str, Any] = {
            "layers": checks.integer("layers", layers, 1, 100),
            "width": checks.integer("width", width, 1, 1024),
            "ridge": checks.number("ridge", ridge, 0),
        }
        self.reduced = layers < 7 or width < 8 or ridge > 0
        self.scaling = Standardize(4)
        self.layers = nn.ModuleList(ElementLayer(4 + 4 * width * bool(n), width) for n in range(layers))
        self.phase = nn.Linear(4 + 4 * width, 1)

    def _table_values(self, channel: Channels, system: System) -> float:
        """The features of a layer, and the TX-IRS matrix in double precision."""
        features = 8 * self.arguments["width"] * system.rx_elements
        return system.subcarriers * system.irs_elements * (features + 5 * system.tx_elements)

    def design(self, bound: Bound) -> Any:
        features = hidden = self.scaling(_features(bound, self.arguments["ridge"]))
        for layer in self.layers:
            hidden = torch.cat([layer(hidden), features], 3)
        irs = irs_from_phases(torch.pi * self.phase(hidden.mean(1))[..., 0], bound.system)
        return design_for_irs(irs, bound, bound.system, _TRAINING_STEPS if self.training else _STEPS)

    def design_group(self, group: Bound) -> Any:
        return self.design(group)


def _features(bound: Bound, ridge: float) -> Tensor:
    """``[B, U K Nr, M, 4]``."""
    group = BoundGroup.of(bound)
    tr, ti, ir = map(group.by_group, as_matrices(unbound(bound.detached()), bound.system))
    ti = ti[:, :1]
    gram = linalg.gram(ti)
    scale = power_or_zero(linalg.energy(ti.flatten(3))[..., None, None], -1, 1e-100)
    regularised = gram * scale + (ridge + _LEAST_RIDGE) * eye_like(gram)
    direct = tr @ torch.linalg.solve_ex(regularised, ti.mH * scale).result
    parts = [part for link in (ir, direct) for part in (link.abs(), linalg.angle(link))]
    return torch.stack(parts, 5).flatten(1, 3).to(group.amplitude.dtype)
