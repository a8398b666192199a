"""Starting Hydra, so that a user's mistake ends in one line."""

import argparse
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ..io import munich_path, munich_site_path
from ..native.backends import VARIABLE, backend
from ..numerics import IrstorchWarning, is_out_of_memory
from .job import CONF, SECTION, Job, say
from .own_task import is_task_file, offer_task, register_task

# Hydra's grammar rejects accents and brackets, which paths and headings are free to hold.
_TEXT_KEY = re.compile(
    r"data\.(path|coupling|names\.\w+)|surface\.path|output_dir|checkpoint(\.\w+)?|resume|init|teacher"
)
_NO_PLAIN_TEXT = re.compile(r"""[\[{'"].*|null|""")
_INDEXED_NAME = re.compile(r"(?<=:)[\w.]+\[.*?\]")
_MISTAKES = (
    ValueError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
)


def launch(command: str, task: Callable[[Job], None]) -> None:
    """Run ``task`` on the config ``command``. With HYDRA_FULL_ERROR=1, errors keep their tracebacks."""
    # Further ranks inherit the environment, so the user's own wish is kept apart from what is set for Hydra.
    wants_traceback = (
        os.environ.setdefault("_IRSTORCH_FULL_ERROR", os.environ.get("HYDRA_FULL_ERROR", "0")) == "1"
    )
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise instead of print
    # Hydra's own --cfg job would print the config before the job has chosen its model and its recipe.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--cfg", "-c")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    flags, words = parser.parse_known_args(sys.argv[1:])
    is_multirun = "--multirun" in words or "-m" in words

    @contextmanager
    def one_line_errors() -> Iterator[None]:
        try:
            yield
        except _MISTAKES as error:
            if wants_traceback:
                raise
            sys.exit(f"error: {_one_line(error)}")
        except KeyboardInterrupt:
            print("\ninterrupted", file=sys.stderr)
            sys.exit(130)

    def run(config: DictConfig) -> None:
        _prepare_process()  # again, because a launcher may run this in a new process
        settings = HydraConfig.get()
        try:
            with one_line_errors(), _plain_warnings(), _backend_of_all_ranks(config.get("backend", "auto")):
                task(Job(command, config, list(settings.overrides.task), flags.help or flags.cfg == "job"))
        finally:
            with suppress(OSError):
                Path(settings.runtime.output_dir).rmdir()  # Hydra made it; only an empty one goes

    main = hydra.main(str(CONF), command, version_base="1.3")(run)
    with one_line_errors():
        words = [own for word in words for own in _for_hydra(word, command, is_multirun)]
        _prepare_process()
        if flags.help:
            sys.argv[1:] = ["--help"]
            with suppress(SystemExit):
                main()
        sys.argv[1:] = words if flags.cfg in (None, "job") else [*words, f"--cfg={flags.cfg}"]
        main()


def _for_hydra(word: str, command: str, multirun: bool) -> list[str]:
    """Spell an argument as Hydra needs it.

    ``surface=lossy`` sets the name in a section, and ``data=module.Class`` a channel model. Any other key may
    be new, since the job checks all keys and suggests the right one.
    """
    key, equals, value = word.lstrip("+").partition("=")
    if key == "data" and re.fullmatch(r"\w+(\.\w+)*\.[A-Z]\w*", value):
        return ["data=own", f"++data.model._target_={value}"]
    if key == "task" and is_task_file(value):
        return [f"task={offer_task(value)}"]
    if key == "experiment":  # whatever its first line says, which a byte-order mark would hide
        return [f"+experiment@_global_={value}"]
    if not equals or not re.fullmatch(r"(?!hydra\.)[\w.]+", key) or (CONF / key).is_dir():
        return [word]
    if _TEXT_KEY.fullmatch(key) and not _NO_PLAIN_TEXT.fullmatch(value) and not (multirun and "," in value):
        value = QuotedString(os.path.expanduser(value), Quote.single).with_quotes()
    elif _TEXT_KEY.fullmatch(key) and re.fullmatch(r"""\[[^][{}'"]+\]""", value):  # a list of paths
        paths = (
            QuotedString(os.path.expanduser(x.strip()), Quote.single).with_quotes()
            for x in value[1:-1].split(",")
        )
        value = f"[{','.join(paths)}]"
    elif key == "data.names":
        value = _INDEXED_NAME.sub(r"'\g<0>'", value)
    elif re.fullmatch(r"\d+e\d", value):  # a count may be written as 1e4
        value = str(int(float(value)))
    if (SECTION.fullmatch(key) or (key, command) == ("model", "train")) and not value.startswith("{"):
        key += ".name"
    return [f"++{key}={value}"]


def _prepare_process() -> None:
    # Hydra would print an error a second time, and embedding a font would print a page.
    for name in ("hydra.utils", "fontTools"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    for path in (munich_path, munich_site_path):
        OmegaConf.register_new_resolver(path.__name__, partial(str, path()), replace=True)
    register_task()
    sys.path.append(os.getcwd())  # for a user's own classes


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
    usual, say_once = warnings.showwarning, cache(say)

    def show(message: Any, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, IrstorchWarning):
            say_once(f"warning: {message}")
        else:
            usual(message, category, *rest)

    with warnings.catch_warnings(action="always", category=IrstorchWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _one_line(error: Any) -> str:
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be set: add {error.full_key}=..."
    if isinstance(error, MissingConfigException):
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        return f"there is no config {error.missing_cfg_file}{choices}"
    if isinstance(error, UnicodeError):
        return f"a config file is not UTF-8 text; save it as UTF-8 ({error})"
    if is_out_of_memory(error):
        return "memory ran out; lower data.batch_size"
    if hasattr(error, "override"):
        return f"cannot parse the override {error.override.lstrip('+')!r}: {str(error).splitlines()[0]}"
    return " ".join(str(error).split())
