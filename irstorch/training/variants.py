"""The variants of a setting that the batches of a training run take in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch

from ..channels import PATH_ERRORS, Errors
from ..numerics import draws
from ..physics import Channel, System, first_tensor
from .data import Batch


class Variant(NamedTuple):
    """A system, and the errors that replace the source's, if any."""

    system: System
    errors: Errors | None = None

    def of(self, batch: Batch, split: str) -> Batch:
        """Return the batch with an estimate that has this variant's errors."""
        if self.errors is None:
            return batch
        if not isinstance(batch.channel, Channel):
            raise ValueError(
                "variants with errors need single users, on paths and without tracks; set variants=[]"
            )
        index = torch.arange(batch.channel.samples, device=first_tensor(batch.channel).device)
        index = index if batch.states is None else batch.states % draws.MAX_SAMPLES
        estimate = self.errors.numbered(batch.channel, 0, split, index)
        return replace(batch, estimate=estimate, errors=self.errors.of_paths())

    def equals(self, other: "Variant") -> bool:
        return repr(self) == repr(other)  # a power tensor has no single truth value


def variants_of(system: System, changes: Sequence[Mapping[str, Any]]) -> list[Variant]:
    known = {*(field.name for field in fields(System)), *PATH_ERRORS}
    if not isinstance(changes, Sequence) or not all(
        isinstance(x, Mapping) and set(x) <= known for x in changes
    ):
        raise ValueError(
            f"variants must be a list of changes to fields of System or to the errors, got {changes!r}"
        )
    variants = []
    for own in changes or [{}]:
        errors = Errors(own.get("gain_error", 0.0), own.get("angle_error_deg", 0.0), 0.0)
        hardware = {key: value for key, value in own.items() if key not in PATH_ERRORS}
        variants.append(
            Variant(
                replace(system, **hardware) if hardware else system,
                None if len(hardware) == len(own) else errors,
            )
        )
    return variants
