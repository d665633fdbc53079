"""The meaning of a cell's text."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from ._table import TableError

_WORDS = {
    **dict.fromkeys(["true", "yes", "t", "y"], 1.0),
    **dict.fromkeys(["false", "no", "f", "n"], 0.0),
    **dict.fromkeys(["", "na", "n/a", "#n/a", "nan", "null", "none", "?"], math.nan),
}
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u202f"), " ")  # those that do not break
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*((?!\1)[,.]\d+)?")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@functools.lru_cache(maxsize=4096)
def number(text: str, decimal: str | None = None) -> float | None:
    """The cell's value; NaN if it is missing; None if it is a word."""
    text = text.strip().lower().replace("\u2212", "-")
    if text in _WORDS:
        return _WORDS[text]
    text = re.sub(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}\b)", "", text)
    if grouped := _GROUPED.fullmatch(text):
        alone = not (grouped[2] or grouped[3])
        if not alone or decimal not in (None, grouped[1]):
            text = text.replace(grouped[1], "")
    text = text if decimal == "." else text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def is_word(text: str) -> bool:
    """Whether a cell can only be a label. Nobody writes the number 7 as 007."""
    return number(text) is None or re.fullmatch(r"0\d+", text.strip()) is not None


def is_binary(text: str) -> bool:
    value = number(text)
    return value is not None and not is_word(text) and (value in (0, 1) or math.isnan(value))


def plain_label(label: str) -> str:
    """The same for labels that differ only in the kind of a space, or in how an accent is coded."""
    return label if label.isascii() else unicodedata.normalize("NFC", label.translate(_SPACES))


def shape_of(cell: str) -> str:
    """With 0 for each run of digits."""
    return re.sub(r"\d+", "0", cell)


def share(test: Callable[[str], bool], cells: Sequence[str]) -> float:
    answers = {cell: test(cell) for cell in set(cells)}
    return sum(answers[cell] for cell in cells) / max(len(cells), 1)


def numbers(
    codes: np.ndarray, texts: Sequence[str], decimal: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """The values of the cells `texts[codes]`. `place` describes a flat index of `codes`."""

    def fail(faulty: list[int], reason: str) -> TableError:
        at = int(np.argmax(np.isin(codes, faulty)))
        return TableError(f"{place(at)}: {texts[codes.flat[at]].strip()!r} {reason}")

    if decimal is None:
        doubtful = [k for k, text in enumerate(texts) if _DOUBTFUL.fullmatch(text.strip())]
        marks = {
            max(",.", key=text.rfind)
            for text in texts
            if re.search(r"[,.](\d{1,2}|\d{4,})\s*$|\b0[,.]\d", text)
        }
        decimal = marks.pop() if len(marks) == 1 else None
        if doubtful and decimal is None:
            raise fail(doubtful, "may have a decimal comma or a thousands mark; pass --decimal")
    values = [number(text, decimal) for text in texts]
    if words := [k for k, value in enumerate(values) if value is None]:
        raise fail(words, "is not a number, TRUE/FALSE, yes/no or a missing value")
    return np.array(values, float)[codes]
