"""A model or a loss as a ``torch.export`` program."""

from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.utils import _pytree

from ..physics.channel import Channel, CoupledChannel, DenseChannel, map_tensors, tensors_of
from ..physics.design import Design, MultiUserDesign
from ..physics.groups import MultiUserChannel, TwoSidedChannel
from ..physics.paths import CornerPaths, Paths, PlanePaths, SphericalPaths
from ..physics.system import System, has_many_powers

TRACED_BATCH = 7  # tracing would take a batch of one, or one that equals another size, for a constant
_READS_NUMPY = "the module or the surface reads a NumPy array, whose values a graph loses; use a tensor"


def export(module: nn.Module, *inputs: Any) -> "torch.export.ExportedProgram":
    """Trace a model or a loss into one ``torch.export`` graph with a dynamic batch size, for inference.

    :class:`Expert`, :class:`ResidualRefiner`, :class:`PilotNetwork`, :class:`GNN`, :class:`LSTMSensing`,
    :class:`RISNet` and :class:`SpectralEfficiencyLoss` each trace to one graph. A graph has these limits:

    - It does not split a batch into chunks. CUDA's eigensolver is reported to fail from about 32,000 channels
      times subcarriers.
    - It runs under the caller's autocast and TF32 settings, which an ordinary call suspends. Keep both off.
    - It gives no warning and checks no value. An invalid probe or measurement gives a NaN design.
    - For a model that designs from pilots, it contains the simulated link. See :func:`export_onnx` for a
      model that takes received pilots.
    - A module or a surface that reads a NumPy array is refused.

    Args:
        module: The model or the loss. It is traced in its current mode, training or evaluation.
        *inputs: Its arguments, such as ``channel, system``. The last is the :class:`System`, with one
            ``power_dbm``. It becomes a constant of the graph, as do the numbers of paths and of users, the
            device and the precision.

    Returns:
        An ``ExportedProgram`` whose ``module()`` takes the same arguments without the system.
    """
    if len(inputs) < 2 or not isinstance(system := inputs[-1], System):
        raise ValueError("export takes a module and its arguments, as in export(model, channel, system)")
    require_one_power(system)
    with torch.no_grad():
        module(*inputs)  # for its errors and warnings, which a graph cannot give
        examples = tuple(map_tensors(part, _example) for part in inputs[:-1])
        shapes: Any = torch.export.ShapesCollection()
        for tensor in tensors_of(examples):
            shapes[tensor] = {0: torch.export.Dim.DYNAMIC}
        bound = _WithSystem(module, system)
        try:
            program = torch.export.export(bound, examples, dynamic_shapes=shapes, strict=True)
        except AssertionError as error:  # how torch 2.11 meets such an array
            if "NumpyTensorSource" not in str(error):
                raise
            raise ValueError(_READS_NUMPY) from error
    if any(isinstance(value, FakeTensor) for value in program.constants.values()):
        raise ValueError(_READS_NUMPY)
    return program


def require_one_power(system: System) -> None:
    if has_many_powers(system):
        raise ValueError("a graph for any batch size needs one power_dbm for all channels")


def register_containers() -> None:
    """Name the channels and designs, so that ``torch.export.save`` and ``load`` can store their layout."""
    channels = Paths, CornerPaths, PlanePaths, SphericalPaths, Channel, DenseChannel, CoupledChannel
    for kind in (*channels, MultiUserChannel, TwoSidedChannel, Design, MultiUserDesign):
        torch.serialization.add_safe_globals([kind])  # a saved program holds its example inputs
        if kind not in _pytree.SUPPORTED_NODES:
            _pytree._register_namedtuple(kind, serialized_type_name=f"irstorch.{kind.__name__}")


def _example(tensor: Tensor) -> Tensor:
    return tensor.detach()[torch.arange(TRACED_BATCH, device=tensor.device) % len(tensor)].contiguous()


class _WithSystem(nn.Module):
    def __init__(self, module: nn.Module, system: System) -> None:
        super().__init__()
        self.module, self.system = module, system

    def forward(self, *inputs: Any) -> Any:
        return self.module(*inputs, self.system)
