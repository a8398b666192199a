"""Finding and reading YAML configs, and naming the keys that are not in them."""

import difflib
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from ..models.registry import config_of

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# The files of the user's that this launch has read, with their top-level keys.
USERS_FILES: dict[Path, list[Any]] = {}
DATA_CHOICES = (
    "synthetic",
    "file",
    "rician",
    "geometry",
    "two_hop",
    "own",
    "log",
    "rician_site",
    "fixed_site",
    "tr38901",
)
# Each of these is a name, or a name beside its arguments, which are those of the class and in no config file.
SECTIONS = ("surface", "objective")
# The keys that begin like these are likewise in no config file.
OPEN_KEYS = ("surface.", "objective.", "data.model.", "data.coupling.", "metrics.", "constraints.")
_DEFAULT_GROUPS = {
    "evaluate": {"system": "paper", "data": "synthetic", "sweep": "none"},
    "train": {"system": "paper", "data": "synthetic", "optimizer": "adam", "schedule": "halving"},
}
_SUFFIXES = (".yaml", ".yml")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reader fails on UTF-16 and on other spellings of ``.yaml``, and silently misses a
    ``# @package`` behind a byte-order mark.

    This one keeps its name, because a launcher's worker refuses a reader by any other.
    """

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        if path is None:
            return super().load_config(config_path)
        text = path.read_text()
        stream = io.StringIO(text)
        stream.name = str(path)  # for the parser's messages
        content, header = OmegaConf.load(stream), self._get_header_dict(text)
        if CONF not in path.parents and not header.get("package"):
            USERS_FILES[path] = list(content)
        return ConfigResult(self.provider, f"file://{self.path}", content, header)

    def _file(self, name: str) -> Path | None:
        given = Path(self.path) / name
        stem = given.stem if given.suffix.lower() in _SUFFIXES else given.name
        endings = (*_SUFFIXES, *map(str.upper, _SUFFIXES), *map(str.title, _SUFFIXES))
        found = [given] * (stem != given.name) + [given.parent / f"{stem}{ending}" for ending in endings]
        return next((path.resolve() for path in found if path.is_file()), None)


@contextmanager
def read_any_encoding() -> Iterator[None]:
    USERS_FILES.clear()
    Plugins.instance()  # registers Hydra's reader
    readers = SourcesRegistry.instance().types
    original, readers["file"] = readers["file"], FileConfigSource
    try:
        yield
    finally:
        readers["file"] = original


def shipped(name: str) -> dict[str, Any]:
    """The settings in one of the shipped config files."""
    return {key: deepcopy(value) for key, value in _read(name).items() if key not in ("defaults", "hydra")}


@cache
def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))


def with_defaults(name: str) -> dict[str, Any]:
    """The same over those that its ``defaults`` name: files of its own group, and choices of other groups."""
    merged: dict[str, Any] = {}
    for entry in _read(name).get("defaults", ()):
        if isinstance(entry, dict):
            ((group, choice),) = ((key.removeprefix("override /"), value) for key, value in entry.items())
            merged[group] = with_defaults(f"{group}/{choice}")
        elif entry != "_self_":
            merged |= with_defaults(f"{name.rpartition('/')[0]}/{entry}")
    return OmegaConf.to_container(OmegaConf.merge(merged, shipped(name)))  # type: ignore[return-value]


def defaults_of(name: str) -> dict[str, Any]:
    """The config of the command ``name`` without any override, and without its models."""
    config = shipped(name) | {"data": shipped("data_options")}
    for group, choice in _DEFAULT_GROUPS[name].items():
        config[group] = config.get(group, {}) | shipped(f"{group}/{choice}")
    return config


def known_keys(name: str) -> list[str]:
    """The dotted keys of the shipped configs that the command ``name`` can compose."""
    config = defaults_of(name)
    for choice in DATA_CHOICES:
        config["data"] |= shipped(f"data/{choice}")
    return ["model", *config, *flatten(config)]


def register_models(names: Iterable[str]) -> None:
    """Make these built-in models, and no others, the choices of the group ``model``."""
    store = ConfigStore.instance()
    store.repo.pop("model", None)
    for name in names:
        store.store(name, config_of(name), group="model", package=f"models.{name}")


def shortened(section: Any) -> Any:
    """A section that holds only a name as that name, which is how earlier releases stored an objective."""
    return section["name"] if isinstance(section, Mapping) and list(section) == ["name"] else section


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def check_keys(section: str, given: Any, allowed: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"{section} must be a group of settings, got {given!r}")
    prefix, allowed = f"{section}." if section else "", list(allowed)
    if unknown := [key for key in given if key not in allowed]:
        raise ValueError(unknown_key(f"{prefix}{unknown[0]}", [prefix + key for key in allowed]))


def unknown_key(key: str, known: list[str]) -> str:
    if key in known:
        fitting = [f"data={c}" for c in DATA_CHOICES if key.removeprefix("data.") in shipped(f"data/{c}")]
        if fitting:
            return f"{key} does not apply to this choice of data; it needs {' or '.join(fitting)}"
        return f"{key} is not in this config; add it with a plus sign, as +{key}=..."
    close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
    return f"unknown config key {key}" + (
        f"; did you mean {close[0]}?" if close else "; --help lists the keys"
    )
