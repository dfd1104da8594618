"""The library's messages name Python's keywords. This gives them the command's flags."""

from __future__ import annotations

import re

_SAME_AS_FLAGS = (
    "accept_changed allow_http allow_insecure ca_file gap gpu_memory insecure_degree key_limit like margin "
    "memory_budget memory_limit output patience promise ranges records samples secret target tolerance "
    "behind_proxy host job_workers keep memory port queue rate short store timeout tls tokens workers "
    "max_tokens revision truncate variants stored clear shareable wanted"
).split()
_PHRASES = {
    "pass `allow_insecure=True`": "give `--allow-insecure`",
    "`vulkhe.devices()`": '`python -c "import vulkhe; print(vulkhe.devices())"`',
}
# An input may be named like a keyword.
_KEYWORD = re.compile(rf"(?<!input )`({'|'.join(_SAME_AS_FLAGS)}|token)(?:=([^`]*))?`")


def _flag(found: re.Match[str]) -> str:
    name, value = found.groups()
    if name == "token":
        return "`--token-file` (or VULKHE_TOKEN)"
    shown = "" if value in (None, "True", "...") else " " + value.strip("\"'")
    return f"`--{name.replace('_', '-')}{shown}`"


def with_flags(message: str) -> str:
    for phrase, flag in _PHRASES.items():
        message = message.replace(phrase, flag)
    return _KEYWORD.sub(_flag, message)


def reason(message: str) -> str:
    """Why a record was refused, without its number: that counts from 0, and is not a line of any file."""
    message = re.sub(r",? or take NaN for (it|them) with `on_refusal=\"nan\"`", "", message)
    message = re.sub(r"^input `[^`]*` in row \d+, (column .*?), is", r"\1 is", message)
    message = re.sub(r" in record \d+(?= at)", "", message, count=1)
    return with_flags(re.sub(r"^record \d+", "this record", message))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def size(count: float) -> str:
    for unit in ["bytes", "KiB", "MiB"]:
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} GiB"
