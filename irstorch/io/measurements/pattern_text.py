"""A surface's state numbers as one cell of text: hex digits, or a number for each element."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...numerics import require_memory

if TYPE_CHECKING:
    import pandas as pd

FORMS = ("hex", "bits", "states")
_SPREADSHEET_DIGITS = 15  # the digits of a number that a spreadsheet keeps
_BETWEEN = re.compile(r"[\s,;]+")
_STATE_NUMBERS = re.compile(r"\d{1,9}([\s,;]+\d{1,9})*")
_ROUNDED = re.compile(r"\d[.,]?\d*e[+-]\d+|\d[.,]\d+e\d+|\d+[.,]0+|\d{1,3}([.,]\d{3})+")
_ADVICE = "import that column as text, or begin each pattern with 0x"


def bits_of(states: int) -> int:
    return max(1, math.ceil(math.log2(states)))


def encode(numbers: Sequence[int], states: int, form: str) -> str:
    if form == "states":
        return " ".join(map(str, numbers))
    bits = "".join(f"{number:0{bits_of(states)}b}" for number in numbers)
    return bits if form == "bits" else f"0x{int(bits, 2):0{math.ceil(len(bits) / 4)}x}"


def decode(cell: str, elements: int, states: int, padded: bool = True) -> np.ndarray:
    """The state of each element. The first has the highest bits.

    Args:
        padded: Hex digits after ``0x`` include their leading zeros.

    Raises:
        ValueError: With the rest of a sentence that begins with the cell's place.
    """
    text, width = _bare(cell), bits_of(states)
    length, parts, joined = elements * width, _BETWEEN.split(text), re.sub(r"[\s_:]|0x", "", text)
    digits, is_hex = math.ceil(length / 4), "0x" in text
    if states == 2 and len(parts) == elements and "-1" in parts and set(parts) <= {"1", "+1", "-1"}:
        numbers = np.equal(parts, "-1")
    elif len(parts) == elements > 1 and _STATE_NUMBERS.fullmatch(text):
        numbers = np.array(parts, int)
    elif _ROUNDED.fullmatch(text):
        raise ValueError(f"has {cell[:40]!r}: a spreadsheet has turned that pattern into a number; {_ADVICE}")
    elif not is_hex and re.fullmatch(f"(0b)?[01]{{{length}}}", joined):
        numbers = _split(int(joined, 2), elements, width)
    elif not is_hex and len(joined) == elements and joined.isdecimal():
        numbers = np.array(list(joined), int)
    elif re.fullmatch(f"[0-9a-f]{{{1 if is_hex and not padded else digits},{digits}}}", joined):
        numbers = _split(int(joined, 16), elements, width)
    else:
        raise ValueError(
            f"has a pattern of {len(joined)} characters, {cell[:20]!r}; {elements} elements of {states} "
            f"states take {digits} hex digits, {length} bits or {elements} state numbers. If a spreadsheet "
            f"has turned it into a number, {_ADVICE}"
        )
    if numbers.max() >= states:
        raise ValueError(f"has the state {numbers.max()}, and the surface has the states 0 to {states - 1}")
    return numbers


def decode_column(cells: pd.Series, elements: int, states: int) -> np.ndarray:
    """Return the ``[N, elements]`` state numbers of a table's column."""
    require_memory(12 * len(cells) * elements, f"{len(cells):,} patterns")
    texts = cells.map(_bare)
    tails = texts[texts.str.isdecimal()].str.lstrip("0").str[_SPREADSHEET_DIGITS:]
    tails = tails[tails != ""]
    if len(tails) > 4 and re.fullmatch("0{21,}", "".join(tails)):
        raise ValueError(
            f"from line {tails.index[0]} on, every pattern is zero past its 15th digit: a spreadsheet has "
            "turned them into numbers; import that column as text"
        )
    # Programs print a whole number with no leading zero, and then some patterns have the full length.
    full = texts.str.len().max() == 2 + math.ceil(elements * bits_of(states) / 4)
    padded = not full or texts.str.match("0x0.").any()
    numbers = np.empty((len(cells), elements), np.min_scalar_type(states - 1))
    for row, (line, cell) in enumerate(cells.items()):
        try:
            numbers[row] = decode(cell, elements, states, padded)
        except ValueError as error:
            raise ValueError(
                f"row {row + 1} (line {line}) {error}. The surface is that of system.irs, system.irs_bits "
                "and board"
            ) from None
    return numbers


def _bare(cell: str) -> str:
    """Without the quotes and brackets that programs and spreadsheets put around it."""
    return cell.strip("=\"'[](){} ").lower()


def _split(value: int, elements: int, width: int) -> np.ndarray:
    length = elements * width
    bits = np.unpackbits(np.frombuffer(value.to_bytes(length // 8 + 1), np.uint8))[-length:]
    numbers = bits.reshape(elements, width) @ (1 << np.arange(width)[::-1])
    numbers[0] = value >> length - width  # unmasked, so that bits too many show as a state too high
    return numbers
