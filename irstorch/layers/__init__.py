"""Building blocks for neural networks that map pilots or CSI to a feasible design."""

from .equivariant import ElementLayer, UserLayer, mean_of_others, mlp
from .heads import beam_head, irs_head, power_head, zero_forcing_head
from .probes import Probes, receive, snr_amplitude
from .scaling import Standardize, as_complex, as_real

__all__ = [
    "ElementLayer",
    "Probes",
    "Standardize",
    "UserLayer",
    "as_complex",
    "as_real",
    "beam_head",
    "irs_head",
    "mean_of_others",
    "mlp",
    "power_head",
    "receive",
    "snr_amplitude",
    "zero_forcing_head",
]
