"""Starting Hydra, so that a user's mistake ends in one line."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ..io.channel_files import munich_path
from ._config_files import CONF, check_keys, known_keys, read_any_encoding, shipped, unknown_key

_PATH_KEYS = ("data.path", "output_dir", "checkpoint", "resume", "init")
_MISTAKES = (ValueError, OSError, HydraException, OmegaConfBaseException, yaml.YAMLError)


class Job(NamedTuple):
    """A composed config, with what Hydra knows about it.

    Attributes:
        overridden: The keys and groups set on the command line.
        local_multirun: It is one of several jobs that share this process.
    """

    config: dict[str, Any]
    folder: Path
    overridden: frozenset[str]
    local_multirun: bool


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
            task(_job(config))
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
        sys.argv[1:] = map(_quote_path, sys.argv[1:])
        with read_any_encoding():
            hydra.main(str(CONF), name, version_base="1.3")(run)()
    except _MISTAKES as error:
        if wants_traceback:
            raise
        sys.exit(f"error: {_one_line(error, name)}")
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        sys.exit(130)


def check_top_level(config: dict[str, Any], name: str, groups: tuple[str, ...]) -> None:
    """Refuse keys that nothing would read, and a config that was not built on the shipped one."""
    expected = list(shipped(name))
    if isinstance(config.get("experiment"), dict):
        raise ValueError(
            "an experiment's settings would be ignored: make its first line '# @package _global_'"
        )
    check_keys("", config, [*expected, *groups])
    if missing := [key for key in (*expected, *groups) if key not in config]:
        raise ValueError(
            f"the config lacks {missing[0]}; begin your own file with 'defaults: [{name}, _self_]'"
        )


def _prepare_process() -> None:
    OmegaConf.register_new_resolver("munich_path", lambda: str(munich_path()), replace=True)
    if os.getcwd() not in sys.path:  # for a user's _target_
        sys.path.append(os.getcwd())


def _job(config: DictConfig) -> Job:
    settings = HydraConfig.get()
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    keys = frozenset(override.split("=")[0].lstrip("+~") for override in settings.overrides.task)
    local = settings.mode == RunMode.MULTIRUN and settings.launcher["_target_"].endswith("BasicLauncher")
    return Job(plain, Path(settings.runtime.output_dir), keys, local)


def _quote_path(argument: str) -> str:
    """Hydra's grammar rejects accents and brackets, which paths are free to hold."""
    key, _, value = argument.partition("=")
    if key not in _PATH_KEYS or not value:
        return argument
    value = os.path.expanduser(value)
    with suppress(HydraException):
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
        is_number = not parsed.is_sweep_override() and isinstance(parsed.value(), int | float)
        if not is_number and not os.path.exists(value):
            return f"{key}={value}"
    return "{}='{}'".format(key, value.replace("'", r"\'"))


def _one_line(error: Exception, name: str) -> str:
    text = str(error)
    if match := re.match(r"Could not override '([^']+)'", text):
        if match[1] == "experiment" or match[1].startswith(("model.", "models.")):
            return f"{match[1]} is not in the config yet; add it with a plus sign, as +{match[1]}=..."
        return unknown_key(match[1], known_keys(name))
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be set: add {error.full_key}=..."
    if isinstance(error, MissingConfigException):
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        return f"there is no config {error.missing_cfg_file}{choices}"
    if type(error).__name__ == "OverrideParseException":
        return f"cannot parse the override {getattr(error, 'override', '')!r}: {text.splitlines()[0]}"
    return " ".join(text.split("Config search path")[0].split())
