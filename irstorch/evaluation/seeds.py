"""Several training seeds of one model, which run as models of their own and share a row."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

Models = Mapping[str, nn.Module | Sequence[nn.Module]]
Seeds = dict[str, list[str]]


def seed_names(name: str, count: int) -> list[str]:
    return [f"{name}_seed{number}" for number in range(1, count + 1)]


def each_seed(models: Any) -> tuple[Any, Seeds]:
    """Return the models with each list of seeds spread out, and the names that each such row stands for."""
    if not isinstance(models, Mapping):
        return models, {}
    flat, seeds = {}, {}
    for name, given in models.items():
        if not isinstance(given, list | tuple) or not given:
            flat[name] = given
            continue
        seeds[name] = seed_names(name, len(given))
        if taken := set(seeds[name]) & set(models):
            raise ValueError(f"{min(taken)} is the name of a seed of {name}; give that model another")
        flat |= dict(zip(seeds[name], given, strict=True))
    return flat, seeds


def members_of_rows(names: Sequence[str], seeds: Seeds) -> Seeds:
    """Return, in the order of ``names``, each row with the names of its models."""
    row_of = {member: row for row, members in seeds.items() for member in members}
    return {row_of.get(name, name): seeds.get(row_of.get(name, ""), [name]) for name in names}
