"""The analog architectures, which connect the RF chains of one end of the link to its antennas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import checks, constant, linalg, overrides, to_complex, traced
from ..numerics.phasors import phasors


class Analog:
    """Defines an analog architecture, for ``System(tx_analog=, rx_analog=)``. Implement :meth:`connections`.

    Each connection has a phase shifter, and a chain splits its signal evenly among its ``n`` antennas. So an
    entry of a feasible beamformer has the modulus ``1 / sqrt(n)`` on a connection, and is zero elsewhere.

    For a network that also switches or scales, override :meth:`project`. Beams are feasible if it leaves them
    unchanged. The searches and the refiners, which move only phases, refuse such an architecture.
    """

    def connections(self, antennas: int, chains: int) -> Tensor:
        """Return the ``[N, C]`` Boolean matrix of the antennas that each chain drives; by default all.

        Args:
            antennas: The number of antennas, ``N``, in the order of :func:`irstorch.array_response`.
            chains: The number of RF chains, ``C``. Raise a ``ValueError`` if the two do not fit.
        """
        return torch.ones(antennas, chains, dtype=torch.bool)

    def project(self, beams: Tensor, chains: int, bits: int | None) -> Tensor:
        """Return the feasible analog beamformer that is nearest to any other, differentiably.

        Args:
            beams: ``[..., N, n]`` complex values. A design has ``n = chains``, and a pilot may have fewer.
            chains: The number of RF chains.
            bits: The resolution of the phase shifters, or ``None`` for continuous phases.
        """
        return phasors(linalg.angle(beams), bits) * End(self, beams.shape[-2], chains, bits).moduli(beams)

    def phase_shifters(self, antennas: int, chains: int) -> int:
        """Return the number of phase shifters, by default one for each connection.

        Args:
            antennas: The number of antennas.
            chains: The number of RF chains.
        """
        return int(self.connections(antennas, chains).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


class FullyConnected(Analog):
    """Every chain drives every antenna."""

    def phase_shifters(self, antennas: int, chains: int) -> int:
        return antennas * chains


class SubConnected(Analog):
    """Chain ``c`` drives the antennas from ``c N / C`` up to ``(c + 1) N / C``."""

    def connections(self, antennas: int, chains: int) -> Tensor:
        if antennas % chains:
            raise ValueError(f"{antennas} antennas do not divide among {chains} RF chains")
        return torch.arange(antennas)[:, None] // (antennas // chains) == torch.arange(chains)

    def phase_shifters(self, antennas: int, chains: int) -> int:
        return antennas


class Digital(Analog):
    """Each antenna has a chain, so that any beam can be formed. The projection only normalises."""

    def project(self, beams: Tensor, chains: int, bits: int | None) -> Tensor:
        return linalg.normalized(beams.mT).mT

    def phase_shifters(self, antennas: int, chains: int) -> int:
        return 0


ARCHITECTURES = {"fully_connected": FullyConnected(), "sub_connected": SubConnected(), "digital": Digital()}


class End(NamedTuple):
    """The analog hardware of the TX or of one RX. All beams are ``[..., antennas, n]``."""

    analog: Analog
    antennas: int
    chains: int
    bits: int | None

    @classmethod
    def of(cls, analog: "str | Analog", antennas: int, chains: int, bits: int | None) -> "End":
        own = ARCHITECTURES[analog] if isinstance(analog, str) else analog
        return cls(own, antennas, chains, None if isinstance(own, Digital) else bits)

    @property
    def is_fully_connected(self) -> bool:
        return isinstance(self.analog, FullyConnected)

    @property
    def is_digital(self) -> bool:
        return isinstance(self.analog, Digital)

    @property
    def has_only_phases(self) -> bool:
        """Whether the phases determine a beamformer, as they do unless ``project`` is overridden."""
        return not overrides(self.analog, Analog, "project")

    def moduli(self, like: Tensor) -> Any:
        """Return the moduli of beams shaped as ``like``: a number, or an ``[antennas, n]`` tensor."""
        if self.is_fully_connected:
            return like.shape[-2] ** -0.5
        return _moduli(self.analog.connections, self.antennas, self.chains, like.shape[-1], like.real)

    def project(self, beams: Tensor) -> Tensor:
        return self.analog.project(beams, self.chains, self.bits)

    def from_phases(self, phases: Tensor) -> Tensor:
        """Return the feasible beams that are nearest to ``exp(1j * phases)``."""
        if self.has_only_phases:
            return phasors(phases, self.bits) * self.moduli(phases)
        return self.project(linalg.cis(phases))

    def beamformer(self, phases: Tensor) -> Tensor:
        """Return a design's analog beamformer for these phases. That of a digital end is the identity."""
        if self.is_digital:
            return self.identity(phases)
        if not self.has_only_phases:
            raise ValueError(
                f"{type(self.analog).__name__} overrides project, so phases do not determine its beams, "
                "and the searches and refiners move only phases. Use a two-stage design, as aligned+pe_altmin"
            )
        return self.from_phases(phases)

    def identity(self, like: Tensor) -> Tensor:
        """Return ``[B, antennas, antennas]`` identity matrices, for the batch of ``like``."""
        one = linalg.eye(self.antennas, self.antennas, like).to(to_complex(like.dtype))
        return one.repeat(like.shape[0], 1, 1)

    def deviations(self, beams: Tensor) -> Tensor:
        """Return each entry's distance from the nearest feasible beams with continuous phases.

        It is relative to their largest modulus. On a fully connected end it is negative for too small an
        entry.
        """
        if self.is_fully_connected:
            return linalg.abs2(beams).mul_(beams.shape[-2]).sqrt_().sub_(1)
        if self.is_digital:
            return 0 * beams.real
        count, continuous = beams.shape[-1], self._replace(bits=None)
        found = _distances(beams, continuous.project(beams))
        if count == self.chains:
            return found
        # A pilot may also leave the last chains idle.
        alone = _distances(beams, continuous.project(pad(beams, (0, self.chains - count)))[..., :count])
        return found.where(found.amax((-2, -1), keepdim=True) < alone.amax((-2, -1), keepdim=True), alone)


def _distances(beams: Tensor, nearest: Tensor) -> Tensor:
    return (beams - nearest).abs() / nearest.abs().amax((-2, -1), keepdim=True)


@constant
def _moduli(
    connections: Callable[[int, int], Tensor], antennas: int, chains: int, beams: int, like: Tensor
) -> Tensor:
    """For fewer beams than chains, disjoint subarrays join up: neighbouring chains carry the same signal."""
    wired = connections(antennas, chains).to(like)
    if beams < chains:
        owners = torch.arange(chains, device=like.device) * beams // chains
        joined = wired @ linalg.eye(beams, beams, like)[owners]
        wired = joined.where(wired.sum(1).amax() == 1, wired[:, :beams])
    return wired * wired.sum(0).rsqrt()


def checked_analog(name: str, value: Any) -> Any:
    if isinstance(value, Analog):
        return value
    return checks.choice(f"{name}, if not an instance of irstorch.Analog,", value, list(ARCHITECTURES))


def check_architecture(name: str, end: End) -> None:
    """Raise an error that names the setting, unless the architecture works at these sizes."""
    if end.is_fully_connected or end.is_digital or traced():
        return
    title, shape = f"{name}={type(end.analog).__name__}", (end.antennas, end.chains)
    try:
        wired = end.analog.connections(*shape)
        if not isinstance(wired, Tensor) or wired.dtype != torch.bool or wired.shape != shape:
            raise ValueError(f"connections must return a Boolean tensor of shape {list(shape)}")
        if not wired.any(0).all():
            raise ValueError("an RF chain has no antenna")
        if not end.has_only_phases:
            _try_projection(end)
    except (ValueError, RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"{title}: {error}") from error


def _try_projection(end: End) -> None:
    trial = linalg.chirps(end.antennas, end.chains, torch.ones((), dtype=torch.complex64))
    beams = end.project((trial * (2 + trial.imag))[None])
    if beams.shape != (1, *trial.shape) or beams.dtype != trial.dtype:
        raise ValueError("project must keep the shape and the dtype of the beams")
    if not end.deviations(beams).amax() <= 1e-4:
        raise ValueError("project must leave its own result unchanged")
