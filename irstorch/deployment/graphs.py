"""Models as ``torch.export`` programs, and a ``PilotNetwork`` as an ONNX model."""

import importlib.util
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.utils import _pytree

from ..io import PathLike, replacing
from ..models import PilotNetwork
from ..numerics import checks
from ..physics import (
    Channel,
    CornerPaths,
    CoupledChannel,
    DenseChannel,
    Design,
    MultiUserChannel,
    MultiUserDesign,
    Paths,
    PlanePaths,
    SphericalPaths,
    System,
    TwoSidedChannel,
    has_many_powers,
    map_tensors,
    tensors_of,
)
from .real_arithmetic import RealArithmetic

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


FORMAT_VERSION = 1  # of the inputs and outputs
PROBES = ("probe_irs", "probe_precoder", "probe_combiner")


def export_onnx(network: nn.Module, system: System, path: PathLike, users: int | None = None) -> None:
    """Write a :class:`PilotNetwork` as an ONNX model that maps received pilots to a design.

    It needs the extra ``irstorch[onnx]``. The model has a dynamic batch size and uses real float32
    arithmetic, so complex values have one more last axis of size two, for the real and the imaginary part.
    Its metadata holds ``irstorch_format_version``, which is 1.

    - Input ``received``: the results of :meth:`Link.measure` in the ``T`` slots, as ``[B, T, K, R, C]``, or
      ``[B, T, U, K, R, C]`` for groups. ``R`` and ``C`` are the RX and TX chains. With power feedback it is
      real.
    - Input ``weights``: the ``[B, U]`` user weights, for groups only.
    - Outputs: the five fields of :class:`Design` or :class:`MultiUserDesign`. Then follow ``probe_irs``,
      ``probe_precoder`` and ``probe_combiner``, the ``[B, T, ...]`` arguments of :meth:`Link.measure` in each
      slot.

    A probe depends only on earlier slots, so zeros may stand for the slots that are not yet measured. Run the
    model on zeros to get the probes, measure, and run it again for the design. With ``adaptive=True``, run it
    once more before the last slot.

    Args:
        network: The :class:`PilotNetwork`. Other models are refused.
        system: The system, with one ``power_dbm``. Its power and noise become constants of the model.
        path: The ``.onnx`` file to write.
        users: The number of users in a group, or ``None`` for a single user.
    """
    if not isinstance(network, PilotNetwork):
        raise ValueError(f"export_onnx takes a PilotNetwork, got {type(network).__name__}")
    if importlib.util.find_spec("onnxscript") is None:
        raise ValueError(
            "export_onnx needs the extra irstorch[onnx]: pip install onnx onnxscript onnxruntime"
        )
    require_one_power(system)
    replay = _Replay(network, system, users and checks.integer("users", users))
    inputs, batch = replay.example(), {0: torch.export.Dim.DYNAMIC}
    shapes = (tuple(batch for _ in inputs.values()),)
    with torch.no_grad():
        replay(*inputs.values())  # for its errors, which a graph cannot give
        program = torch.export.export(replay, tuple(inputs.values()), dynamic_shapes=shapes, strict=True)
        real = RealArithmetic(program)
        real(*inputs.values())
        exported: Any = torch.onnx.export(
            real,
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=[*Design._fields, *PROBES],
            dynamic_shapes=(tuple({0: "batch"} for _ in inputs),),
            dynamo=True,
            verbose=False,
        )
    exported.model.metadata_props["irstorch_format_version"] = str(FORMAT_VERSION)
    with replacing(path) as stream:
        stream.write(exported.model_proto.SerializeToString())


class _RecordedLink:
    """A ``Link`` that returns given results, and keeps the probes that it is asked to send."""

    ti = None

    def __init__(
        self, network: PilotNetwork, system: System, received: Tensor, weights: Tensor | None
    ) -> None:
        self.system, self.samples = system, received.shape[0]
        self.device, self.dtype = received.device, received.dtype
        self.slots, self.symbols, self.feedback = network.slots, network.symbols, network.feedback
        if weights is not None:
            self.users, self.weights, uplink = weights.shape[1], weights, network.uplink_snr_db
            self.uplink_snr_db = system.power_dbm - system.noise_dbm if uplink is None else uplink
        self._received = received if self.feedback == "power" else torch.view_as_complex(received)
        self.probes: list[tuple[Tensor, ...]] = []

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        self.probes.append((irs, precoder, combiner))
        return self._received[:, len(self.probes) - 1]


class _Replay(nn.Module):
    """A copy of a network, as a function from its received pilots to its design and its probes."""

    def __init__(self, network: PilotNetwork, system: System, users: int | None) -> None:
        super().__init__()
        self.network, self.system, self.users = deepcopy(network).cpu().float().eval(), system, users

    def example(self) -> dict[str, Tensor]:
        system, users = self.system, () if self.users is None else (self.users,)
        shape = (
            TRACED_BATCH,
            self.network.slots,
            *users,
            system.subcarriers,
            system.rx_chains,
            system.tx_chains,
        )
        received = torch.ones(*shape, *[2] * (self.network.feedback != "power"), dtype=torch.float32)
        return {"received": received} | (
            {"weights": received.new_ones(TRACED_BATCH, *users)} if users else {}
        )

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        link: Any = _RecordedLink(self.network, self.system, inputs[0], inputs[1] if self.users else None)
        design = self.network.acquire(link)
        probes = (torch.stack(parts, 1) for parts in zip(*link.probes, strict=True))
        return tuple(torch.view_as_real(part.resolve_conj()) for part in (*design, *probes))
