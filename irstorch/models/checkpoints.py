"""Models from checkpoints, and the weights that ship with the package."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..io.disk import PathLike, existing_file
from .registry import LEARNED, MODELS, target_of

FORMAT_VERSION = 1
_PREFIX = "model."


def shipped_weights(name: str) -> Path:
    return Path(__file__).parent.parent / "weights" / f"{name}.ckpt"


def pretrained(name: str) -> nn.Module:
    """The ``"residual"`` or ``"unfolded"`` refiner with its shipped weights, in evaluation mode."""
    if name not in LEARNED:
        raise ValueError(f"no weights ship for {name!r}; choose from {', '.join(LEARNED)}")
    return load_model(shipped_weights(name))


def load_model(
    checkpoint_path: PathLike, model: nn.Module | Callable[..., nn.Module] | None = None
) -> nn.Module:
    """The trained model of a checkpoint, on the CPU and in evaluation mode.

    Nothing that a checkpoint names is imported or run, so a model of your own needs ``model``.

    Args:
        model: Its class, to be built with the arguments that it was trained with, or an instance to fill.
    """
    checkpoint = read_checkpoint(checkpoint_path)
    record = checkpoint["irstorch"]
    if model is None:
        if record["model"] not in MODELS:
            raise ValueError(
                f"{checkpoint_path} holds a {record['class']}, which irstorch does not import by itself: "
                f"pass the class to load_model, or checkpoint_class={record['class']} on the command line"
            )
        model = MODELS[record["model"]]
    try:
        module = model if isinstance(model, nn.Module) else model(**record["arguments"])
        if module is not model and _trained_in_double(module, checkpoint["state_dict"]):
            module.double()
        module.load_state_dict({k.removeprefix(_PREFIX): v for k, v in checkpoint["state_dict"].items()})
    except (RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(
            f"{checkpoint_path} holds a {record['class']} that does not fit: {reason}"
        ) from error
    return module.eval()


def _trained_in_double(module: nn.Module, state: dict[str, torch.Tensor]) -> bool:
    singles = [name for name, parameter in module.named_parameters() if parameter.dtype == torch.float32]
    return any(state[_PREFIX + name].dtype == torch.float64 for name in singles if _PREFIX + name in state)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    file = existing_file(path, "checkpoint")
    with file.open("rb") as stream:
        try:
            checkpoint = torch.load(stream, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, LookupError) as error:
            raise ValueError(f"{path} is cut short, damaged, or not a checkpoint of plain tensors") from error
    record = checkpoint.get("irstorch") if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{path} is not an irstorch checkpoint")
    if record.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record.get('format_version')}, and this irstorch reads version "
            f"{FORMAT_VERSION}; upgrade irstorch"
        )
    return checkpoint


def describe(model: nn.Module, arguments: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint records in order to rebuild ``model``, which was built with ``arguments``."""
    kind = type(model)
    name = next((name for name in LEARNED if MODELS[name] is kind), None)
    return {
        "format_version": FORMAT_VERSION,
        "model": name,
        "class": f"{kind.__module__}.{kind.__qualname__}" if name is None else target_of(name),
        # A built-in model lists its defaults too, so that the checkpoint outlives a change in them.
        "arguments": arguments if name is None else model.arguments,
    }
