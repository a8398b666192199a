"""The base classes of the models that design from pilots."""

from collections.abc import Callable
from functools import partial, wraps
from operator import itemgetter
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from ..channels import (
    ChannelSource,
    Link,
    SampleContext,
    Sounder,
    checked_drift,
    checked_feedback,
    checked_slots,
    checked_uplink,
    current,
    drawing,
    fingerprints_of,
    record_training_users,
    within,
)
from ..numerics import checked_together, checks, copy_with, full_precision, overrides, warn
from ..physics import (
    Bound,
    BoundChannel,
    BoundGroup,
    Channels,
    Design,
    MultiUserDesign,
    System,
    Tracks,
    bind,
    check_shapes,
    concatenate,
    estimation_error,
    group_of_one,
    in_chunks,
    map_tensors,
    unbound,
    users_of,
)
from ..pilots import DEFAULT_SENSING, posterior_values
from .base import Model, with_own_context
from .error_aware import told_of

Given = TypeVar("Given", bound=tuple[Any, ...])
Method = TypeVar("Method", bound=Callable[..., Any])
Module = TypeVar("Module", bound=nn.Module)
# What describes a model's simulated link, each with its check.
PILOT_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "slots": checked_slots,
    "symbols": partial(checks.integer, "symbols"),
    "feedback": checked_feedback,
    "drift_deg": checked_drift,
    "know_ti": partial(checks.flag, "know_ti"),
    "uplink_snr_db": checked_uplink,
}


def measures(method: Method) -> Method:
    """Run a built-in model's use of a link in full precision, and check its probes and readings together.

    A user's link on the CPU may drive hardware, and is stopped in the slot that fails.
    """

    @wraps(method)
    def run(self: Any, link: Link, *arguments: Any, **keywords: Any) -> Any:
        together = isinstance(link, Sounder) or torch.device(link.device).type != "cpu"
        with full_precision(), checked_together(together):
            return method(self, link, *arguments, **keywords)

    return cast(Method, run)


class PilotModel(Model):
    """Base class of the models that design from received pilots, without CSI.

    A subclass defines :meth:`acquire`, or for beam tracking :meth:`track`. ``model(channel, system)`` runs it
    on a :class:`Sounder`, which simulates the pilots. Evaluation and training send those through the true
    channel; under CSI errors or a delay, ``link.ti`` is the estimate. :meth:`with_pilots` changes the
    attributes below. A model that never reads ``link.feedback`` on a link that is not coherent gets a
    warning.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.

    Attributes:
        feedback: What the link reports: ``"coherent"`` (complex values with one phase reference),
            ``"incoherent"`` (an unknown phase in each slot) or ``"power"`` (squared moduli).
        drift_deg: The standard deviation in degrees of the phase's random walk from slot to slot. The link
            does not report it.
        know_ti: Whether the link gives the TX-IRS paths as ``link.ti``. Without them, and without weights
            that have learned them, the beam-training models use up to a third of the slots to find the IRS,
            which fails at low SNR.
        uplink_snr_db: For uplink pilots, one user's transmit power over the noise at the TX, in dB. ``None``
            uses the downlink's ``power_dbm - noise_dbm``.
        simulator: The class that simulates the link: :class:`Sounder`, or your own subclass with its
            arguments.
    """

    feedback, drift_deg, know_ti = "coherent", 0.0, True
    uplink_snr_db: float | None = None
    simulator: type[Sounder] = Sounder
    _is_random = True

    def __init__(self, slots: int = 16, symbols: int = 64) -> None:
        super().__init__()
        self.slots, self.symbols = checked_slots(slots), checks.integer("symbols", symbols)

    def acquire(self, link: Link) -> Any:
        """Send pilots over a link, and compute the design from the received signal.

        Args:
            link: The :class:`Link` to measure, at most ``link.slots`` times. It may be a :class:`Sounder` or
                a testbed.

        Returns:
            A :class:`Design`, or a :class:`MultiUserDesign` if the link has ``users``.
        """
        if not self.has_memory:
            raise NotImplementedError(f"{type(self).__name__} must define acquire(self, link)")
        return self.track(link)[0]

    def track(self, link: Link, memory: Any = None) -> tuple[Any, Any]:
        """Compute the design for one frame of a track. By default it repeats beam training in every frame.

        Args:
            link: The :class:`Link` of this frame.
            memory: The state that the call for the previous frame returned, or ``None`` in the first frame.

        Returns:
            The design, and the state for the next frame. Training backpropagates through that state.
        """
        return self.acquire(link), None

    @property
    def has_memory(self) -> bool:
        return overrides(self, PilotModel, "track")

    def design(self, bound: BoundChannel) -> Design:
        return self._on_link(self.acquire, link_for(self, bound, bound.system))

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        link = link_for(self, group, group.system)
        design = self._on_link(self.acquire, link)
        return design if users_of(link) is not None else group_of_one(design)

    def _through_frames(self, tracks: Tracks, system: System) -> Any:
        designs, memory, context = [], None, current(tracks.samples) or SampleContext.of(tracks)
        for frame in range(tracks.frames):
            with within(map_tensors(context, itemgetter((slice(None), frame)))):
                link = link_for(self, tracks.frame(frame), system)
            result = self._on_link(self.track, link, memory)
            if type(result) is not tuple or len(result) != 2:
                raise ValueError(f"{type(self).__name__}.track must return a pair: the design and the memory")
            design, memory = result
            check_shapes(design, system, tracks.samples, users_of(link))
            design = design if users_of(link) == tracks.users else group_of_one(design)
            designs.append(map_tensors(design, lambda x: x[:, None]))
        return concatenate(designs, 1)

    def _table_values(self, channel: Channels, system: System) -> float:
        """Count a few copies of each slot's probe and received signal."""
        beams = system.tx_elements + system.rx_elements * system.rx_chains
        result = system.subcarriers * system.rx_chains * system.tx_chains
        return 3 * self.slots * (system.irs_elements + beams + result)

    def _on_link(self, method: Callable[..., Any], link: Sounder, *arguments: Any) -> Any:
        with checked_together(link.device.type != "cpu"):
            result = method(link, *arguments)
        if link.misread:
            warn(f"{type(self).__name__} never read link.feedback, which is {self.feedback}")
        if self.uplink_snr_db is not None and link.used and not link.went_up:
            warn(f"{type(self).__name__} sent no uplink pilots, so uplink_snr_db has no effect")
        return result

    def with_pilots(self, **settings: Any) -> Self:
        """Return a copy that shares the weights, with another pilot budget or another simulated link.

        Args:
            **settings: New values of ``slots``, ``symbols``, ``feedback``, ``drift_deg``, ``know_ti`` or
                ``uplink_snr_db``.
        """
        return with_pilots(self, **settings)


class TableModel(PilotModel):
    """A pilot model that keeps a posterior over directions."""

    tuning = DEFAULT_SENSING

    def _table_values(self, channel: Channels, system: System) -> float:
        return posterior_values(
            system, self.tuning, self.slots, self.feedback != "coherent", users_of(channel) is not None
        )


def pilots_of(model: Any) -> dict[str, Any]:
    return {name: getattr(model, name) for name in PILOT_SETTINGS if hasattr(model, name)}


def link_for(model: Any, channel: Any, system: System) -> Any:
    """Return the simulated link for ``model``. A group of one is a single user, unless it has an uplink."""
    if users_of(channel) == 1 and getattr(model, "uplink_snr_db", None) is None:
        channel = bind(channel, system).everyone
        system = channel.system
    link = getattr(model, "simulator", Sounder)(channel, system, seed=drawing.seed, **pilots_of(model))
    if not isinstance(link, Sounder):
        raise ValueError(f"{type(model).__name__}.simulator must be a subclass of irstorch.Sounder")
    return link


def input_for(model: nn.Module, truth: Given, estimate: Given) -> Given:
    """What ``model`` is called with. Pilots pass through the true channel, whatever estimate there is.

    It is a copy, so that a model which changes its input changes no one's score.
    """
    return map_tensors(truth if uses_pilots(model) else estimate, Tensor.clone)


def errors_of(model: Any, channel: Channels, system: System) -> Tensor:
    """``[B, 2]``: the squared error of the channel that ``model`` estimates, and the true one's energy."""

    def errors(_: slice, bound: Bound) -> Tensor:
        estimate = model.estimate(link_for(model, bound, bound.system))
        return torch.stack(estimation_error(estimate, unbound(bound), bound.system), 1)

    if isinstance(model, Model):
        return model._in_chunks(errors, channel, system)
    return in_chunks(with_own_context(errors, channel), channel, system)


def estimates(model: Any) -> bool:
    return all(hasattr(model, member) for member in ("acquire", "estimate", "slots", "symbols"))


def fitted_to(model: Module, source: Any, system: System) -> Module:
    """Return ``model`` with what it may know of the source: its errors' size, and its training split."""
    model = told_of(model, **source.errors.of_paths())
    return model.fitted_to(source, system) if hasattr(model, "fitted_to") else model  # type: ignore[operator]


def with_pilots(model: Module, **settings: Any) -> Module:
    """Return ``model`` on another simulated link, with shared weights; unchanged if it uses no pilots."""
    if unknown := [name for name in settings if name not in PILOT_SETTINGS]:
        raise ValueError(f"{unknown[0]} is no setting of the pilots; choose from {', '.join(PILOT_SETTINGS)}")
    if not uses_pilots(model) or not settings:
        return model
    for name in settings:
        if name not in ("slots", "symbols") and not hasattr(model, name):
            raise ValueError(f"{type(model).__name__} makes its own link, so it cannot take pilots.{name}")
    return copy_with(model, **{name: PILOT_SETTINGS[name](value) for name, value in settings.items()})


def uses_pilots(model: object) -> bool:
    return hasattr(model, "acquire")


class FitsToSource(nn.Module):
    """Keeps training channels. Without its own, evaluation and training give it those of their source."""

    channels: Channels | None
    _fit: Any = None  # what it has worked out from them, with the system for which it did

    def _train_on(self, training: Channels | None) -> None:
        if not isinstance(training, Channels | None):
            raise ValueError(f"training must be one of irstorch's channels, got {type(training).__name__}")
        self.channels = training
        if training is not None:
            record_training_users(self, fingerprints_of(training))

    @property
    def learns_from_source(self) -> bool:
        """Whether evaluation fits it to the source's training split, for want of ``training`` channels."""
        return self.channels is None

    def fitted_to(self, source: ChannelSource, system: System) -> Self:
        """Return a copy that is fitted to a source, or itself if it has training channels.

        Args:
            source: The channel source whose training split is used.
            system: The system for which the channels are drawn.
        """
        if self.channels is not None:
            return self
        count = self._training_samples(source, system)
        index = torch.arange(min(count, source.size("train") or count))
        return copy_with(
            self, channels=source.sized_for(system).snapshots().draw("train", index)[0], _fit=None
        )

    def _training_samples(self, source: ChannelSource, system: System) -> int:
        return 512
