"""Models from checkpoints, and the weights that ship with the package."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..channels import record_training_users, training_users
from ..io import PathLike, existing_file, replacing
from ..numerics import seeded
from ..physics import System, from_record, sizes_of
from .migration import migrate_arguments, migrate_weights
from .pilot_model import pilots_of, uses_pilots, with_pilots
from .registry import ENTRIES, MODELS, NETWORKS, TRAINABLE, WITH_WEIGHTS, target_of

FORMAT_VERSION = 3
WEIGHTS = Path(__file__).parent.parent / "weights"
_PREFIX = "model."


def shipped_weights(name: str, task: str | None = None, slots: int | None = None) -> Path:
    """Return the file of a pretrained model. A network has one for each task and pilot budget."""
    name = name.replace("-", "_")
    if not ENTRIES[name].task:
        return WEIGHTS / f"{name}.ckpt"
    files = {tuple(file.stem.split("-")[1:]): file for file in sorted(WEIGHTS.glob(f"{name}-*.ckpt"))}
    found = [own for own in files if own[0] == (task or ENTRIES[name].task)]
    found = [own for own in found if slots is None or own[1:] in ((), (str(slots),))]
    if not found:
        offers = ", ".join(f"task={own[0]}" + f" with {own[-1]} slots" * (len(own) > 1) for own in files)
        raise ValueError(
            f"{name} ships weights for {offers or 'no task'}; for any other setting, train it: train.py "
            f"model={name}"
        )
    return files[max(found, key=lambda own: list(map(int, own[1:])))]


def pretrained(name: str, task: str | None = None, slots: int | None = None) -> nn.Module:
    """Load a model with the pretrained weights that ship with the package.

    The weights of the networks and of the models that use pilots belong to one site or channel model. An
    evaluation first tries them on a few training channels, and takes the untrained model if that is better.

    Args:
        name: A config name, such as ``"unfolded"``, ``"multiuser"``, ``"active_munich"`` or ``"gnn"``.
            Hyphens and underscores are equivalent. An unknown name raises a ``ValueError`` that lists all
            names.
        task: The benchmark task, such as ``"jiang2021"``, for the models that have weights for each task:
            ``pilot_network``, ``gnn``, ``lstm``, ``risnet`` and ``tracker``. By default it is the task of the
            model's paper; ``"jiang2021"`` for ``pilot_network``, ``"guo2020"`` for ``risnet`` and
            ``"tracking"`` for ``tracker``. Other models ignore it.
        slots: The pilot budget of a model that uses pilots. For ``pilot_network``, ``gnn`` and ``lstm`` it
            selects the weights, by default those of the largest budget.

    Returns:
        The model, on the CPU and in evaluation mode.
    """
    if not isinstance(name, str) or name.replace("-", "_") not in WITH_WEIGHTS:
        raise ValueError(f"no weights ship for {name!r}; choose from {', '.join(WITH_WEIGHTS)}")
    model = as_shipped(load_model(shipped_weights(name, task, slots)))
    return model if slots is None else with_pilots(model, slots=slots)


def as_shipped(model: Any) -> nn.Module:
    """Mark weights that belong to one site, so that they are checked against the channels that they meet."""
    model.is_shipped = uses_pilots(model) or type(model) in NETWORKS.values()
    return model


def untrained_like(model: Any) -> nn.Module:
    """Return a built-in model with the same arguments, pilots and precision, and fresh weights."""
    arguments = dict(model.arguments)
    if "tuning" in arguments:
        arguments["tuning"] = model.tuning
    if "system" in arguments:
        arguments["system"] = System(**arguments["system"])
    with seeded():
        fresh = type(model)(**arguments)
    return with_pilots(fresh.to(next(model.parameters())).eval(), **pilots_of(model))


def load_model(
    checkpoint_path: PathLike, model: nn.Module | Callable[..., nn.Module] | None = None
) -> nn.Module:
    """Load the trained model of a checkpoint.

    Nothing that a checkpoint names is imported or run, so a model of your own class needs ``model``.

    Args:
        checkpoint_path: The ``.ckpt`` file that training wrote.
        model: Your class, which is built with the arguments that it was trained with; or an instance to load
            the weights into. ``None`` for a built-in model.

    Returns:
        The model in evaluation mode. One that is built here is on the CPU.
    """
    return model_of(read_checkpoint(checkpoint_path), checkpoint_path, model)


def model_of(
    checkpoint: dict[str, Any], checkpoint_path: PathLike, model: nn.Module | Callable[..., nn.Module] | None
) -> nn.Module:
    """Return the model as :func:`load_model` does, for a checkpoint that is already read."""
    record = checkpoint["irstorch"]
    if model is None:
        if record["model"] not in MODELS | NETWORKS:
            raise ValueError(
                f"{checkpoint_path} holds a {record['class']}, which irstorch does not import by itself: "
                f"pass the class to load_model, or checkpoint_class={record['class']} on the command line"
            )
        model = ENTRIES[record["model"]].kind
    try:
        arguments = dict(record["arguments"])
        if record["model"] and "objective" in arguments:
            arguments["objective"] = from_record(arguments["objective"])
        if record["model"] and "constraints" in arguments:
            arguments["constraints"] = list(map(from_record, arguments["constraints"]))
        if record.get("sized"):
            arguments["system"] = System(**arguments["system"])
        module = model if isinstance(model, nn.Module) else model(**arguments)
        migrate_weights(checkpoint, module)
        if module is not model and _trained_in_double(module, checkpoint["state_dict"]):
            module.double()
        module.load_state_dict({k.removeprefix(_PREFIX): v for k, v in checkpoint["state_dict"].items()})
    except (RuntimeError, TypeError, KeyError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(
            f"{checkpoint_path} holds a {record['class']} that does not fit: {reason}"
        ) from error
    if isinstance(users := record.get("training_users"), torch.Tensor):
        record_training_users(module, users)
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
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {record.get('format_version')}, and this irstorch reads versions "
            f"1 to {FORMAT_VERSION}; upgrade irstorch"
        )
    migrate_arguments(record)
    return checkpoint


def save_weights(model: nn.Module, path: PathLike) -> None:
    """Write a built-in model as a checkpoint without training state."""
    state = {_PREFIX + name: value for name, value in model.state_dict().items()}
    with replacing(path) as stream:
        torch.save({"irstorch": describe(model, {}), "state_dict": state}, stream)


def describe(model: nn.Module, arguments: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint records in order to rebuild ``model``, which was built with ``arguments``."""
    kind = type(model)
    name = next((name for name in TRAINABLE if TRAINABLE[name] is kind), None)
    # A built-in model lists its defaults too, so that the checkpoint outlives a change in them.
    arguments = dict(arguments if name is None else model.arguments)  # type: ignore[arg-type]
    sized = isinstance(arguments.get("system"), System) or (name is not None and "system" in arguments)
    if isinstance(arguments.get("system"), System):
        arguments["system"] = sizes_of(arguments["system"])
    return {
        "format_version": FORMAT_VERSION,
        "model": name,
        "class": f"{kind.__module__}.{kind.__qualname__}" if name is None else target_of(name),
        "arguments": arguments,
        "sized": sized,  # the argument system is a System with these sizes
        "training_users": training_users(model),
    }
