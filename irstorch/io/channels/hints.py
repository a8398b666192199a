"""Suggestions for an error message: the options under which a file's matrices would fit."""

import json
import re
from collections.abc import Iterable
from itertools import islice, product

import numpy as np

from ..archive import Archive
from .layouts import LEGEND, OWN_AXES, Choice, Reading, Sizes, fitting, in_any_order, sizes_of
from .options import Options

_MOST_ARRAYS, _MOST_SHOWN = 24, 8
_CONJUGATES = (
    ". Shapes never tell a conjugate: list under conjugate= (data.conjugate=) each array that is stored "
    "conjugated, as one under MATLAB's ' or a ^H is"
)


def hint(archive: Archive, options: Options) -> str:
    """Return what to pass. It speaks of one way only if no other assignment and no transpose fits as well."""
    found = _readings(archive, options) if options.system and len(archive.arrays) <= _MOST_ARRAYS else []
    if not found:
        return (
            ". Say which is which with names=, and the order of each one's axes with layout= (data.names= "
            f"and data.layout= on the command line; {LEGEND}). With system=, errors list what "
            f"fits{_CONJUGATES}"
        )
    if len(found) == 1:
        return f". The shapes fit in one way only: {_as_options(found[0])}{_CONJUGATES}"
    listing = "; or ".join(map(_as_options, found[:_MOST_SHOWN]))
    if len(found) > _MOST_SHOWN:
        listing += "; and others"
    return f". The shapes fit in several ways ({LEGEND}), so pass the true one: {listing}{_CONJUGATES}"


def possible_links(archive: Archive) -> list[str]:
    """Return the arrays that may be channels, unlike the whole numbers of a setting or an index."""
    return [
        name
        for name, array in archive.arrays.items()
        if np.iscomplexobj(array) or (array.size > 1 and array.dtype.kind == "f" and (array % 1).any())
    ]


def any_choice(name: str, sources: Iterable[str], archive: Archive, letters: str) -> list[Choice]:
    """Return every way to read one of ``sources`` as ``name``, with its own axes and any of ``letters``."""
    shapes = {source: archive.read(source).shape for source in sources}
    return [
        Choice(source, shape, layout)
        for source, shape in shapes.items()
        for layout in in_any_order(OWN_AXES[name] + letters, shape)
    ]


def _readings(archive: Archive, options: Options) -> list[Reading]:
    """Return the plainest readings that fit the system: those with two hops and a direct link come first."""
    unnamed, hops = possible_links(archive), ["H_ti", "H_ir"]
    routes = [hops, ["H_cascade"]]
    routes = [x for x in routes if any(options.source(name) in archive for name in x)][:1] or routes
    directs = [["H_tr"]] if options.source("H_tr") in archive else [["H_tr"], []]
    for route, direct, letters in product(routes, directs, ("nuk", "nukz")):
        choices = {}
        for name in direct + route:
            sources = [options.source(name)] if options.source(name) in archive else unnamed
            if not options.absent(name):
                shared_by_users = name == "H_ti" and "z" not in letters
                choices[name] = any_choice(name, sources, archive, "nk" if shared_by_users else letters)
        found = (
            reading
            for reading, sizes in fitting(choices, sizes_of(options.system))
            if len({choice.source for choice in reading.values()}) == len(reading)
            and _has_users(sizes, options.users)
        )
        if readings := list(islice(found, _MOST_SHOWN + 1)):
            return readings
    return []


def _has_users(sizes: Sizes, users: int | None) -> bool:
    """Return whether a reading has the users that were asked for. One group counts as so many samples."""
    samples, stored = sizes.get("N", 1), sizes.get("U", 1)
    return samples % (users or 1) == 0 if stored == 1 else samples > 1 and users in (None, stored)


def _as_options(reading: Reading) -> str:
    """Return the options that give a reading, for Python and for the command line."""
    names = {"H_tr": None} | {name: choice.source for name, choice in reading.items()}
    options = {
        "names": {name: source for name, source in names.items() if source != name},
        "layout": {name: choice.layout for name, choice in reading.items()},
    }
    given = {key: json.dumps(value) for key, value in options.items() if value}
    python = ", ".join(f"{key}={text}" for key, text in given.items()).replace(": null", ": None")
    command = " ".join(re.sub('[" ]', "", f"'data.{key}={text}'") for key, text in given.items())
    return f"{python} ({command} on the command line)"
