"""Starting Hydra, so that a user's mistake ends in one line."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ..io.channels.files import munich_path, munich_site_path
from ..io.disk import ARRAY_SUFFIXES
from ..models.registry import ENTRIES, TRAINABLE, WITH_WEIGHTS
from ..native.backends import VARIABLE, backend
from ..numerics.notices import IrstorchWarning
from ._config_files import (
    CONF,
    OPEN_KEYS,
    SECTIONS,
    USERS_FILES,
    known_keys,
    read_any_encoding,
    register_models,
    unknown_key,
)
from ._job import Job, say

_PATH_KEYS = re.compile(
    r"\+*(data\.path|data\.coupling\.name|surface\.path|output_dir|checkpoint(\.\w+)?|resume|init|teacher)"
)
_INDEXED_NAME = re.compile(r"""'[^']*'|"[^"]*"|([\w.]+\[[^\]]*\])""")  # the group: one not yet in quotes
_MISTAKES = (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException, yaml.YAMLError)


def launch(name: str, task: Callable[[Job], None]) -> None:
    """Run ``task`` on the config ``name``. With HYDRA_FULL_ERROR=1, errors keep their tracebacks."""
    # Further ranks inherit the environment, so the user's own wish is kept apart from what is set for Hydra.
    wants_traceback = (
        os.environ.setdefault("_IRSTORCH_FULL_ERROR", os.environ.get("HYDRA_FULL_ERROR", "0")) == "1"
    )
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise instead of print

    def run(config: DictConfig) -> None:
        _prepare_process()  # again, because a launcher may run this in a new process
        try:
            job = Job.of(name, config)
            with _plain_warnings(), _memory_errors(), _backend_of_all_ranks(job.config["backend"]):
                task(job)
        except _MISTAKES as error:
            # Hydra would add a line of its own, which is of use only to tell the jobs of a multirun apart.
            if wants_traceback or HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            sys.exit(f"error: {_one_line(error, name)}")
        finally:
            with suppress(OSError):
                Path(HydraConfig.get().runtime.output_dir).rmdir()  # Hydra made it; only an empty one goes

    try:
        _prepare_process()
        register_models(WITH_WEIGHTS if name == "train" else ENTRIES)
        sys.argv[1:] = [_for_hydra(word) for argument in sys.argv[1:] for word in _spelled_out(argument)]
        with read_any_encoding():
            hydra.main(str(CONF), name, version_base="1.3")(run)()
    except _MISTAKES as error:
        if wants_traceback:
            raise
        sys.exit(f"error: {_one_line(error, name)}")
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        sys.exit(130)


def _prepare_process() -> None:
    # Some launches leave the root logger verbose, and embedding a font would then print a page.
    logging.getLogger("fontTools").setLevel(logging.WARNING)
    OmegaConf.register_new_resolver("munich_path", lambda: str(munich_path()), replace=True)
    OmegaConf.register_new_resolver("munich_site_path", lambda: str(munich_site_path()), replace=True)
    if os.getcwd() not in sys.path:  # for a user's _target_
        sys.path.append(os.getcwd())


@contextmanager
def _backend_of_all_ranks(name: str) -> Iterator[None]:
    """Ranks that Lightning spawns learn of the choice from their environment."""
    before = os.environ.get(VARIABLE, "auto")
    with backend(name):
        os.environ[VARIABLE] = before if name == "auto" else name
        try:
            yield
        finally:
            os.environ[VARIABLE] = before


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of irstorch's warnings once, without the line of code that raised it."""
    usual, seen = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if not issubclass(category, IrstorchWarning):
            usual(message, category, *rest, **options)
        elif str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", IrstorchWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not (isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error)):
            raise
        raise MemoryError("memory ran out; lower data.batch_size") from error


def _spelled_out(argument: str) -> list[str]:
    """The short forms that choose a surface, an objective or a channel model, and that set its arguments."""
    key, equals, value = argument.lstrip("+").partition("=")
    names_one = key in (*SECTIONS, "data.coupling") or re.fullmatch(r"metrics\.\w+", key)
    if names_one and equals and not value.startswith("{"):
        return [f"++{key}.name={value}"]
    if (
        key == "data"
        and re.fullmatch(r"\w+(\.\w+)+", value)
        and not value.lower().endswith((".yaml", ".yml", *ARRAY_SUFFIXES))
    ):
        return ["data=own", f"++data.model._target_={value}"]
    return [f"++{key}={value}" if equals and key.startswith(OPEN_KEYS) else argument]


def _for_hydra(argument: str) -> str:
    """The argument as Hydra's grammar needs it."""
    key, _, value = argument.partition("=")
    if key == "model":
        return f"model={re.sub(r'[a-z0-9_-]+', lambda word: _model_name(word[0]), value)}"
    if key.lstrip("+").startswith("data.names"):  # an index in brackets would be read as a list
        value = _INDEXED_NAME.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], value)
        argument = f"{key}={value}"
    if key.startswith(
        ("data.names.", "data.layout.", "data.where.", "checkpoint.", "checkpoint_class.")
    ):  # the user's keys
        key, argument = f"++{key}", f"++{argument}"
    if not _PATH_KEYS.fullmatch(key) or not value:
        return argument
    # The grammar rejects accents and brackets, which paths are free to hold.
    value = os.path.expanduser(value)
    with suppress(HydraException):
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
        read = None if parsed.is_sweep_override() else parsed.value()
        # It also takes a backslash for an escape, and Windows paths begin with two.
        mangled = isinstance(read, str) and "\\" in value and value[0] not in "'\""
        if not isinstance(read, int | float) and not mangled and not os.path.exists(value):
            return f"{key}={value}"
    escaped = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * bool(found[2]), value)
    return f"{key}='{escaped}'"


def _model_name(word: str) -> str:
    return word.replace("-", "_") if word.replace("-", "_") in ENTRIES else word


def _one_line(error: Exception, name: str) -> str:
    text = str(error)
    if re.match("Could not override|the config lacks|an experiment's|unknown config key", text):
        for path, keys in USERS_FILES.items():
            if not keys:
                return f"{path} is empty"
            if "defaults" not in keys and not {"seed", "dtype", "trainer"} <= set(keys) and _is_primary(path):
                return f"{path} has no defaults list; begin it with 'defaults: [{name}, _self_]'"
    if match := re.match(r"Could not override '([^']+)'", text):
        if match[1] == "experiment" or match[1].startswith(("model.", "models.", "optimizer.", "schedule.")):
            close = unknown_key(match[1], known_keys(name)) if match[1].startswith("optimizer.") else ""
            advice = f"{match[1]} is not in the config yet; add it with a plus sign, as +{match[1]}=..."
            return close if "did you mean" in close else advice
        return unknown_key(match[1], known_keys(name))
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be set: add {error.full_key}=..."
    if isinstance(error, MissingConfigException):
        if (model := str(error.missing_cfg_file).removeprefix("model/")) in ENTRIES:
            return f"{model} has nothing to train; choose from {', '.join(TRAINABLE)}"
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        return f"there is no config {error.missing_cfg_file}{choices}"
    if type(error).__name__ == "OverrideParseException":
        return f"cannot parse the override {getattr(error, 'override', '')!r}: {text.splitlines()[0]}"
    return " ".join(text.split("Config search path")[0].split())


def _is_primary(path: Path) -> bool:
    words = [part for word in sys.argv for part in word.split("=", 1)]
    return any(a in ("--config-name", "-cn") and Path(b).stem == path.stem for a, b in pairwise(words))
