"""A surface's state numbers as one cell of text: hex digits, or a number for each element."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .text_tables import shown

FORMS = ("hex", "bits", "states")
_SPREADSHEET_DIGITS = 15  # the digits of a number that a spreadsheet keeps
_BETWEEN = re.compile(r"[\s,;]+")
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
    length = elements * width
    digits, parts = math.ceil(length / 4), _BETWEEN.split(text)
    numbers: np.ndarray
    joined = re.sub(r"[\s_:]|0x", "", text)
    if states == 2 and len(parts) == elements and "-1" in parts and set(parts) <= {"1", "+1", "-1"}:
        numbers = np.array([part == "-1" for part in parts], int)
    elif (
        len(parts) == elements > 1 and all(parts) and "".join(parts).isdecimal() and max(map(len, parts)) < 10
    ):
        numbers = np.array(list(map(int, parts)))
    elif _ROUNDED.fullmatch(text):
        raise ValueError(f"has {shown(cell)}: a spreadsheet has turned that pattern into a number; {_ADVICE}")
    elif "0x" not in text and re.fullmatch(f"(0b)?[01]{{{length}}}", joined):
        numbers = _split(int(joined, 2), elements, width)
    elif "0x" not in text and len(joined) == elements and joined.isdecimal():
        numbers = np.array(list(map(int, joined)))
    elif re.fullmatch(f"[0-9a-f]{{{digits if padded or '0x' not in text else 1},{digits}}}", joined):
        numbers = _split(int(joined, 16), elements, width)
    else:
        lost = f". If a spreadsheet has turned it into a number, {_ADVICE}" * text.isdecimal()
        found = f"{len(parts)} numbers" if len(parts) > 1 else f"{len(joined)} characters"
        raise ValueError(
            f"has a pattern of {found}, {cell[:20]!r}; {elements} elements of {states} states take "
            f"{digits} hex digits, {length} bits or {elements} state numbers{lost}"
        )
    if numbers.max() >= states:
        raise ValueError(f"has the state {numbers.max()}, and the surface has the states 0 to {states - 1}")
    return numbers


def are_padded(cells: Sequence[str], elements: int, states: int) -> bool:
    """False for hex as programs print a whole number: no leading zero, and some at full length."""
    texts = list(map(_bare, cells))
    full = max(map(len, texts)) == 2 + math.ceil(elements * bits_of(states) / 4)
    return not full or any(re.match("0x0.", text) for text in texts)


def rounded_off(cells: Sequence[str]) -> int | None:
    """The first of the long patterns, if all are zero past the digits that a spreadsheet keeps."""
    tails = {
        index: text.lstrip("0")[_SPREADSHEET_DIGITS:]
        for index, text in enumerate(map(_bare, cells))
        if text.isdecimal()
    }
    tails = {index: tail for index, tail in tails.items() if tail}
    zeros = "".join(tails.values())
    return min(tails) if len(tails) > 4 and len(zeros) > 20 and not zeros.strip("0") else None


def _bare(cell: str) -> str:
    """Without the quotes and brackets that programs and spreadsheets put around it."""
    return cell.strip("=\"'[](){} ").lower()


def _split(value: int, elements: int, width: int) -> np.ndarray:
    length = elements * width
    bits = np.unpackbits(np.frombuffer(value.to_bytes(length // 8 + 1), np.uint8))[-length:]
    numbers = bits.reshape(elements, width) @ (1 << np.arange(width)[::-1])
    numbers[0] = value >> length - width  # unmasked, so that bits too many show as a state too high
    return numbers
