"""A composed config, as the commands see it."""

import os
import re
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..numerics import Config, checks

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# Each of these is a name, or a ``name`` beside the arguments of the class that it names.
SECTION = re.compile(r"surface|objective|data\.coupling|metrics\.\w+|system\.[tr]x_analog")
# No config file lists the keys below these. What they are passed to checks them.
OPEN_KEY = re.compile(
    r"(surface|objective|metrics|constraints|models?|checkpoint(_class)?|optimizer|schedule|trainer|"
    r"data\.(model|coupling|names|layout|where)|system\.[tr]x_analog)\b"
)
# What a task fixes, and what of that changes no score.
FIXED_BY_A_TASK = re.compile(
    r"(?!data\.batch_size|pilots\.coherence_symbols)(seed|system|data|pilots|surface|objective|constraints|benchmark)\b"
)


class Job(NamedTuple):
    """One run of a command.

    Attributes:
        command: ``"evaluate"`` or ``"train"``.
        written: The config with its interpolations still open.
        overrides: As on the command line.
        shows_config: Print the config that would run, and stop.
    """

    command: str
    written: DictConfig
    overrides: list[str]
    shows_config: bool

    @property
    def overridden(self) -> set[str]:
        """The keys and groups that the command line sets."""
        return {word.partition("=")[0].lstrip("+~").removesuffix(".name") for word in self.overrides}

    def config(self, changes: Config | None = None) -> dict[str, Any]:
        """Return the checked config, with other values for dotted keys, which their interpolations follow."""
        written = self.written.copy()
        with_sections(written)
        for key, value in (changes or {}).items():
            OmegaConf.update(
                written, f"{key}.name" if SECTION.fullmatch(key) else key, value, merge=False, force_add=True
            )
        config: Any = OmegaConf.to_container(written, resolve=True, throw_on_missing=True)
        _check_keys(config, self.command)
        return config | {"output_dir": HydraConfig.get().runtime.output_dir}

    def with_defaults(self, *overrides: str) -> "Job":
        """Return the job composed again, with these overrides before the user's own."""
        return self._replace(
            written=hydra.compose(HydraConfig.get().job.config_name, [*overrides, *self.overrides])
        )

    def show(self, config: dict[str, Any]) -> None:
        if self.shows_config:
            print(OmegaConf.to_yaml(config), end="")
            sys.exit()


@cache
def composed(command: str, *overrides: str) -> DictConfig:
    return hydra.compose(command, list(overrides))


def shipped(command: str, *overrides: str) -> dict[str, Any]:
    """Return the config of a command with these choices of groups, and nothing of the user's."""
    return with_sections(OmegaConf.to_container(composed(command, *overrides), resolve=True))


def with_sections(config: Any) -> Any:
    """Turn each bare name, as ``surface: lossy``, into a section that has room for arguments."""
    places = [(config, "surface"), (config, "objective"), (config.get("data", {}), "coupling")]
    places += [(config.get("system", {}), f"{end}_analog") for end in ("tx", "rx")]
    metrics = config.get("metrics")
    if isinstance(metrics, Mapping):
        places += [(metrics, name) for name in metrics]
    if "optimizer" in config:  # in evaluation, ``model`` is a list of names
        places.append((config, "model"))
    for holder, key in places:
        if key in holder and not isinstance(holder[key], Mapping):
            holder[key] = {"name": holder[key]}
    return config


def flatten(config: Config, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def is_local_multirun() -> bool:
    """Return whether this is one of several jobs that share a process."""
    settings = HydraConfig.get()
    return settings.mode == RunMode.MULTIRUN and settings.launcher["_target_"].endswith("BasicLauncher")


def is_first_rank() -> bool:
    """Return whether this is the process that writes and prints, by what launchers put in the environment."""
    names = ("RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK")
    return next((os.environ[name] for name in names if name in os.environ), "0") == "0"


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def _check_keys(config: dict[str, Any], command: str) -> None:
    """Refuse keys that nothing would read, and a config that was not built on the shipped one."""
    if not {"trainer", "data", "benchmark"} <= set(config):
        raise ValueError(
            f"the config has no defaults list; begin your own file with 'defaults: [{command}, _self_]'"
        )
    known = flatten(shipped(command, f"data={config['data'].get('source')}"))
    given = [key for key in flatten(config) if not OPEN_KEY.match(key)]
    for key in set(given) - set(known):
        presets = [
            f"data={x.stem}"
            for x in sorted(CONF.glob("data/*.yaml"))
            if f"\n{key.removeprefix('data.')}:" in x.read_text()
        ]
        if presets:
            raise ValueError(f"{key} does not apply to this choice of data; it needs {' or '.join(presets)}")
    checks.known_keys(given, list(known))
