"""What becomes of the records that are refused."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

from ._errors import InputError, ResultError

OnRefusal: TypeAlias = Literal["raise", "nan"]
# A record's number, its exception's class and message, and whether it is at fault or only shares a pack.
Reason: TypeAlias = tuple[int, str, str, bool]


class Refusals:
    """Those of one call."""

    def __init__(self, on_refusal: OnRefusal, return_reasons: bool) -> None:
        if not isinstance(on_refusal, str) or on_refusal not in ("raise", "nan"):
            raise InputError(f'`on_refusal` cannot be {on_refusal!r}; give "raise" or "nan"')
        self.goes_on, self.return_reasons = on_refusal == "nan", return_reasons
        # What is wrong with cells that reach the native module only as NaN.
        self.faults: dict[int, str] = {}

    def settle(self, value: Any, reasons: list[Reason]) -> Any:
        messages = {record: self.faults.get(record, message) for record, _, message, _ in reasons}
        if reasons and not self.goes_on:
            classes = {record: name for record, name, _, is_at_fault in reasons if is_at_fault}
            kind = InputError if "InputError" in classes.values() else ResultError
            raise kind.of_records({record: messages[record] for record in classes})
        return (value, messages) if self.return_reasons else value
