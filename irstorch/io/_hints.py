"""Suggestions for an error message: the options under which a file's arrays would fit."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from ._layouts import LEGEND, Shape, Sizes, fitting, sizes_of
from ._options import Options
from .archive import Archive

_MOST_ARRAYS, _MOST_SHOWN, _MOST_TRIED = 24, 8, 1000
_CONJUGATES = (
    ". Shapes never tell a conjugate: list under conjugate= (data.conjugate=) each array that is stored "
    "conjugated, as one under MATLAB's ' or a ^H is"
)


class Candidate(NamedTuple):
    """One interpretation of a file, as the options ``names`` and ``layout`` that give it."""

    names: dict[str, str | None]
    layout: dict[str, str]

    def __str__(self) -> str:
        renamed = {link: name for link, name in self.names.items() if name != link}
        options: dict[str, Mapping[str, str | None]] = {"names": renamed} if renamed else {}
        options["layout"] = self.layout
        python = ", ".join(f"{key}={json.dumps(value)}" for key, value in options.items())
        command = " ".join(f"'data.{key}={_flow(value)}'" for key, value in options.items())
        return f"{python.replace(': null', ': None')} ({command} on the command line)"


def hint(archive: Archive, options: Options) -> str:
    """What to pass. It speaks of one way only if no other assignment and no transpose fits as well."""
    return _lacking_hop(archive, options) + _readings(candidates(archive, options), options)


def _lacking_hop(archive: Archive, options: Options) -> str:
    """Where one hop has an array of its shape and the other has none, a file is likely to be incomplete."""
    shapes = _link_shapes(archive, options).values()
    hops = [link for link in ("H_ti", "H_ir") if not options.absent(link)]
    lacking = [x for x in hops if not any(any(fitting(x, s, sizes_of(options.system), True)) for s in shapes)]
    return f". No array has the shape of {lacking[0]}" if len(lacking) == 1 < len(hops) else ""


def _link_shapes(archive: Archive, options: Options) -> dict[str, Shape]:
    """Return the shapes of the arrays that may be channels. Arrays of whole numbers are left out."""
    shapes = {name: shape for name, shape in archive.numeric_shapes().items() if math.prod(shape) > 1}
    if options.system is None or len(shapes) > _MOST_ARRAYS:
        return {}
    return {name: shape for name, shape in shapes.items() if archive.may_be_a_link(name)}


def _readings(found: list[Candidate], options: Options) -> str:
    if not found:
        unknown = "" if options.system else ", or pass system= to see what fits"
        return (
            ". Say which is which with names=, and the order of each one's axes with layout= (data.names= "
            f"and data.layout= on the command line; {LEGEND}){unknown}{_CONJUGATES}"
        )
    if len(found) == 1:
        return f". The shapes fit in one way only: {found[0]}{_CONJUGATES}"
    more = "; and others" * (len(found) > _MOST_SHOWN)
    listing = "; or ".join(map(str, found[:_MOST_SHOWN]))
    return f". The shapes fit in several ways ({LEGEND}), so pass the true one: {listing}{more}{_CONJUGATES}"


def candidates(archive: Archive, options: Options) -> list[Candidate]:
    """The readings of the plainest kind that fits the system: with a direct link before those without."""
    if options.system is None:
        return []
    shapes = _link_shapes(archive, options)

    def choices(link: str) -> dict[str, Shape]:
        source = options.source(link)
        return {source: archive.shape(source)} if source in archive else shapes

    hops = [link for link in ("H_ti", "H_ir") if not options.absent(link)]
    routes = [["H_cascade"]] if options.cascaded(archive) else [hops, ["H_cascade"]]
    directs = [[]] if options.absent("H_tr") else [["H_tr"]] + [[]] * (options.source("H_tr") not in archive)
    if any(options.source(link) in archive for link in hops):
        routes = routes[:1]
    for links in (direct + route for route in routes for direct in directs):
        for unusual in (False, True):
            ways = _assignments([(link, choices(link)) for link in links], sizes_of(options.system), unusual)
            found = [
                way for way, sizes in islice(ways, _MOST_TRIED) if _serves(sizes, options.users, unusual)
            ]
            if found:
                absent = {link: None for link in ("H_tr", "H_ti", "H_ir") if options.absent(link)}
                return [way._replace(names={"H_tr": None} | absent | way.names) for way in found]
    return []


def _assignments(
    links: Sequence[tuple[str, Mapping[str, Shape]]], sizes: Sizes, unusual: bool, used: tuple[str, ...] = ()
) -> Iterator[tuple[Candidate, Sizes]]:
    if not links:
        yield Candidate({}, {}), sizes
        return
    link, arrays = links[0]
    for name in (name for name in arrays if name not in used):
        for layout, known in fitting(link, arrays[name], sizes, unusual):
            for rest, final in _assignments(links[1:], known, unusual, (*used, name)):
                yield Candidate({link: name} | rest.names, {link: layout} | rest.layout), final


def _serves(sizes: Sizes, users: int | None, unusual: bool) -> bool:
    """Whether a reading has the users that were asked for. One group alone counts as so many samples."""
    samples, stored = sizes.get("N", 1), sizes.get("U", 1)
    if stored == 1:
        return samples % (users or 1) == 0
    return samples > 1 and (users in (None, stored) or (unusual and stored > (users or 1)))


def _flow(mapping: Mapping[str, str | None]) -> str:
    """Format a dict in Hydra's command-line syntax."""

    def word(value: str | None) -> str:
        return "null" if value is None else value if value.replace(".", "_").isidentifier() else f'"{value}"'

    return "{" + ",".join(f"{key}:{word(value)}" for key, value in mapping.items()) + "}"
