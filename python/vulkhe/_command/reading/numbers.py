"""Numbers as people write them, and which decimal mark a file has."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError

# What pandas reads as missing, so what a pipeline saw as missing when it was fitted.
GAPS = frozenset(
    ["", "#N/A N/A", *"#N/A #NA -1.#IND -1.#QNAN -NaN -nan 1.#IND 1.#QNAN <NA> N/A NA NULL NaN None".split()]
    + ["n/a", "nan", "null"]
)
_WORDS = {
    **dict.fromkeys(map(str.lower, GAPS), np.nan),
    **{sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")},
    "true": 1.0,
    "false": 0.0,
}
# Full-width digits, the minus sign and dash, and what else may stand between thousands.
_PLAIN = str.maketrans(
    "０１２３４５６７８９．－＋\u2212\u2013\u00a0\u202f\u2009\u2019", "0123456789.-+--   '"
)
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}

# As programs write numbers. A column of only these is read several times faster.
_STANDARD = re.compile(r"(?:-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)?", re.ASCII)


def _is_standard(cells: Sequence[str]) -> bool:
    return all(map(_STANDARD.fullmatch, cells))


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN)).strip()


def _number(text: str, mark: str) -> float | None:
    if not (found := _SPELLINGS[mark].fullmatch(text)):
        return None
    return float((text.replace(found[1], "") if found[1] else text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(own.fullmatch(_plain(cell)) for own in _SPELLINGS.values())


def is_number_or_gap(cell: str) -> bool:
    return is_number(cell) or _plain(cell).lower() in _WORDS


class _Seen(NamedTuple):
    row: int
    text: str


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str | None, where: Callable[[int], str]) -> str:
    """The one that the cells prove. `delimiter` is None for a file of one column."""
    # By mark, the first cell that can be read only with it as the decimal mark, and the first, like 1.234,
    # in which it could be either.
    proofs: dict[str, _Seen] = {}
    doubts: dict[str, _Seen] = {}
    has_thousands = has_integers = False
    for cells in columns:
        is_standard = _is_standard(cells)
        for row, text in enumerate(map(_plain, cells)):
            if is_standard and "." in proofs:
                break
            if "." not in text and "," not in text:
                has_integers = has_integers or text.isdecimal()
                continue
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
            if len(marks) == 1:
                proofs.setdefault(marks[0], _Seen(row, text))
                has_thousands = has_thousands or _OTHER[marks[0]] in text
            elif marks:
                doubts.setdefault("." if "." in text else ",", _Seen(row, text))
    if len(proofs) == 2:
        first, second = sorted(proofs.values())
        raise InputError(
            f"{where(second.row)}: {second.text!r} has another decimal mark than {first.text!r} "
            f"({where(first.row)}); mend it, or give --decimal . or --decimal , to refuse the other's records"
        )
    # Points are the standard, which nothing speaks against in a file with commas between its cells.
    is_likely_point = delimiter == "," or delimiter is None and not has_integers
    mark = next(iter(proofs), "." if is_likely_point else None)
    for own, doubt in doubts.items():
        if own != mark and not has_thousands:
            raise InputError(
                f"{where(doubt.row)}: in {doubt.text!r}, {own!r} could mark decimals or thousands; give "
                f"--decimal {own} if it is {_number(doubt.text, own):g}, or --decimal {_OTHER[own]} if it is "
                f"{_number(doubt.text, _OTHER[own]):g}"
            )
    return mark or "."


def parsed(cells: Sequence[str], mark: str, gaps: Collection[str], is_float32: bool) -> Any:
    """Floats, or if some cells are no numbers, objects with their text, for the library to refuse."""

    def value(cell: str) -> float | str:
        text = _plain(cell)
        number = np.nan if text in gaps else _number(text, mark)
        return _WORDS.get(text.lower(), cell.strip()) if number is None else number

    values: list[Any]
    if mark == "." and not gaps and _is_standard(cells):
        values = [float(own or "nan") for own in cells]
    else:
        values = list(map(value, cells))
        if any(isinstance(own, str) for own in values):
            return np.array(values, object)
    with np.errstate(over="ignore"):
        return np.array(values, np.float32 if is_float32 else float)
