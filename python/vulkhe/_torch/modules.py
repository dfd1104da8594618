"""The user's module, of which only copies are ever run, and the same for a program that they exported."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree

from .._errors import InputError, UnsupportedError
from .._layers.batches import SOME_RECORDS
from .._model import from_function
from .exporting import cause_of, exporting
from .graph import Graph
from .operators import as_array
from .steps import dtype_of
from .support import changing_state

_LISTED_MODULES = 5


class _Detaching(TorchFunctionMode):
    """PyTorch will not copy a tensor that was computed from a parameter, such as a pruned weight."""

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        if function is torch.Tensor.__deepcopy__ and not given[0].is_leaf:
            return given[0].detach().clone()
        return function(*given, **named or {})


def _outputs(function: Callable[..., Any], *given: Any, **named: Any) -> list[Any]:
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        leaves = _pytree.tree_leaves(function(*given, **named))
    return [np.array(as_array(own), float) for own in leaves if isinstance(own, torch.Tensor)]


def _tensors(batch: Sequence[Any], dtypes: Sequence[Any]) -> tuple[Any, ...]:
    """New ones, since a module may write to its inputs."""
    return tuple(
        torch.tensor(np.array(own, order="C")).to(dtype) for own, dtype in zip(batch, dtypes, strict=True)
    )


def _state(module: Any) -> Iterator[tuple[str, Any]]:
    """Every tensor and number that it holds, and the length of every list."""
    for path, part in module.named_modules():
        for name, value in (vars(part) | part._buffers | part._parameters).items():
            if isinstance(value, torch.Tensor | np.ndarray | int | float | list):
                held = len(value) if isinstance(value, list) else np.array(as_array(value))
                yield f"`{path}{'.' * bool(path)}{name}`", np.asarray(held).tobytes()


class Module:
    """A `torch.nn.Module`. `settle` comes before any call."""

    count = SOME_RECORDS
    can_export = True

    def __init__(self, module: Any, given: int) -> None:
        # `torch.compile` wraps the module.
        self._original = module = getattr(module, "_orig_mod", module)
        if isinstance(module, getattr(torch.jit, "ScriptModule", ())):
            raise UnsupportedError(
                "the module is TorchScript, which PyTorch cannot export; give the original"
            )
        if isinstance(module, torch.fx.GraphModule) and "eval" in vars(module):
            raise UnsupportedError(
                "the module is an exported program's, which has no mode; give that program"
            )
        if training := [f"`{path}`" for path, own in module.named_modules() if own.training]:
            which = (
                "the module" if module.training else f"its submodule {', '.join(training[:_LISTED_MODULES])}"
            )
            raise UnsupportedError(
                f"{which} is in training mode, in which dropout and batch normalization give other results; "
                "call `.eval()` on the module first"
            )
        tensors = dict(itertools.chain(module.named_parameters(), module.named_buffers()))
        if empty := [name for name, own in tensors.items() if torch.nn.parameter.is_lazy(own) or own.is_meta]:
            raise InputError(f"`{empty[0]}` of the module has no values yet; load its weights first")
        floats = (own.dtype for own in tensors.values() if own.is_floating_point())
        self._real = next(floats, torch.get_default_dtype())
        self.names = from_function(module.forward, given).names
        self.shapes: list[tuple[int, ...] | None] = [None] * len(self.names)
        self.dtypes = [self._real] * len(self.names)
        self._running = self._copy()

    def _copy(self) -> Any:
        try:
            with _Detaching(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return copy.deepcopy(self._original).cpu()
        except Exception as error:
            raise UnsupportedError(
                f"the module cannot be copied ({cause_of(error)}), and is never run itself; take that part "
                "out, or give the result of `torch.export.export`"
            ) from error

    def __call__(self, batch: Sequence[Any]) -> list[Any]:
        return _outputs(self._running, *_tensors(batch, self.dtypes))

    def settle(self, batch: Sequence[Any], whole_dtypes: Sequence[Any]) -> None:
        """Integers and booleans stay so if they can, as a mask of floats means another thing."""
        choices = [
            [self._real] if own is None else [torch.from_numpy(np.zeros(0, own)).dtype, self._real]
            for own in whole_dtypes
        ]
        for dtypes in itertools.product(*choices):
            self.dtypes, self._running = list(dtypes), self._copy()
            try:
                self(batch)
                return
            except Exception as error:
                failure = error
        shapes = " and ".join(str(own.shape) for own in batch)
        raise InputError(
            f"the module fails on a batch of shape {shapes} ({cause_of(failure)}); give samples as it "
            "takes them, with a first axis of records, or ranges whose ends have a record's shape"
        ) from failure

    def require_no_state(self, batch: Sequence[Any]) -> None:
        """What it only stores, such as a cache or its last attention weights, is no state."""
        before, results = dict(_state(self._running)), self(batch)
        self([own[::-1] + 0 for own in batch])
        again = self(batch)
        changed = [name for name, own in _state(self._running) if before.get(name) != own]
        if changed or not all(
            np.array_equal(*pair, equal_nan=True) for pair in zip(results, again, strict=True)
        ):
            raise changing_state(changed or ["it gives other results for the same batch, or it is random"])

    def graph(self, batch: Sequence[Any]) -> Graph:
        module = self._copy()
        with exporting():
            exported = torch.export.export(module, _tensors(batch, self.dtypes), strict=False)
        return Graph(exported)


class Exported:
    """A `torch.export.ExportedProgram`, which fixes its inputs' dtypes and perhaps the batch's length."""

    can_export = False

    def __init__(self, program: Any) -> None:
        self._graph, self._structure = Graph(program), program.call_spec.in_spec
        users = {own.arg.name for own in program.graph_signature.input_specs if own.kind.name == "USER_INPUT"}
        self._arguments = [
            own for own in program.graph.nodes if own.op == "placeholder" and own.name in users
        ]
        with exporting():
            self._running = program.module()
        inputs = self._graph.inputs
        self.names, self.dtypes = [own.name for own in inputs], list(map(dtype_of, inputs))
        shapes = [tuple(own.meta["val"].shape) for own in inputs]
        firsts = {str(own[0]) if own else None for own in shapes}
        if len(firsts) > 1 or None in firsts:
            raise InputError(
                f"the export's inputs have shapes {dict(zip(self.names, shapes, strict=True))}; "
                "export it with the same first axis of records in each"
            )
        self.shapes = [own[1:] if all(type(length) is int for length in own[1:]) else None for own in shapes]
        self.count = shapes[0][0]
        if type(self.count) is not int:
            allowed = program.range_constraints.get(self.count.node.expr)
            self.count = (
                int(min(max(SOME_RECORDS, allowed.lower), allowed.upper)) if allowed else self.count.node.hint
            )

    def __call__(self, batch: Sequence[Any]) -> list[Any]:
        tensors = iter(_tensors(batch, self.dtypes))
        leaves = [own.meta.get("val") if dtype_of(own) is None else next(tensors) for own in self._arguments]
        given, named = _pytree.tree_unflatten(leaves, self._structure)
        return _outputs(self._running, *given, **named)

    def settle(self, batch: Sequence[Any], whole_dtypes: Sequence[Any]) -> None:
        try:
            self(batch)
        except Exception as error:
            raise InputError(
                f"the export fails on a batch of shape {' and '.join(str(own.shape) for own in batch)} "
                f"({cause_of(error)}); export it on the CPU, for records like the samples"
            ) from error

    def require_no_state(self, batch: Sequence[Any]) -> None:
        """Its graph has shown that."""

    def graph(self, batch: Sequence[Any]) -> Graph:
        return self._graph
