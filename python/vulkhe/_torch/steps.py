"""An exported graph's nodes, each with its arguments in full and its place in the user's module."""

from __future__ import annotations

import contextlib
import operator
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch.fx import Node

_PYTORCH = os.path.dirname(torch.__file__) + os.sep
_VULKHE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def users_line(frames: Iterable[tuple[str, Any]]) -> str:
    """The innermost of these files and lines that is the user's own, or nothing."""
    own = [
        (file, line)
        for file, line in frames
        if not file.startswith((_PYTORCH, _VULKHE, contextlib.__file__, "<"))
    ]
    return f"{os.path.basename(own[-1][0])}:{own[-1][1]}" if own else ""


def dtype_of(node: Node) -> Any:
    """Of its result, or of the first of several."""
    example = node.meta.get("val")
    return getattr(example[0] if isinstance(example, list | tuple) and example else example, "dtype", None)


def fixed_shape(node: Node) -> tuple[int, ...] | None:
    """None unless it is one tensor whose lengths are all known."""
    shape = getattr(node.meta.get("val"), "shape", None)
    return tuple(shape) if shape is not None and all(type(own) is int for own in shape) else None


def is_one(length: Any) -> bool:
    """A symbolic length never is."""
    return type(length) is int and length == 1


def nodes_in(argument: Any) -> list[Node]:
    found: list[Node] = []
    torch.fx.node.map_arg(argument, found.append)
    return found


@dataclass(eq=False)
class Step:
    node: Node

    @property
    def is_item(self) -> bool:
        """Whether it picks one of another step's results."""
        return self.node.target is operator.getitem

    @cached_property
    def operator(self) -> str:
        """Its name without the overload. That of an operator from outside ATen has the namespace."""
        target = self.node.target
        if hasattr(target, "_schema"):
            return str(target._schema.name).removeprefix("aten::")
        return f"{getattr(target, 'namespace', 'python')}::{target.__name__}"

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Every argument in the order of the operator's signature, defaults included."""
        schema = getattr(self.node.target, "_schema", None)
        given, named = self.node.args, self.node.kwargs
        return {
            own.name: given[place] if place < len(given) else named.get(own.name, own.default_value)
            for place, own in enumerate(schema.arguments if schema else [])
        }

    def called(self, settings: dict[str, Any]) -> Any:
        """What PyTorch's own operator gives for other values of the settings."""
        named = {own.name for own in self.node.target._schema.arguments if own.kwarg_only}
        given = [value for name, value in settings.items() if name not in named]
        return self.node.target(*given, **{name: settings[name] for name in named})

    @property
    def submodule(self) -> str:
        """Its path, which is empty for the model itself."""
        return next(reversed(self.node.meta.get("nn_module_stack", {}).values()), ("",))[0]

    @property
    def line(self) -> str:
        return users_line(re.findall(r'File "(.+)", line (\d+)', self.node.meta.get("stack_trace") or ""))

    @cached_property
    def origin(self) -> str:
        """What plans call it."""
        return self.submodule or self.line or "the module"

    @property
    def place(self) -> str:
        """What errors call it."""
        return f"in {f'`{self.submodule}`' if self.submodule else 'the module'}" + (
            f" at {self.line}" if self.line else ""
        )

    @property
    def written(self) -> str:
        """The operator, and the user's call if PyTorch made it from another."""
        call = self.node.meta.get("torch_fn", ("", ""))[1].rpartition(".")[2].strip("_")
        own = self.operator.removeprefix("higher_order::").removeprefix("python::")
        is_own = call in own or own != self.operator
        return f"`{own}`" if is_own else f"`{call}`, by way of `{own}`"
