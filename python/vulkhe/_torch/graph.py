"""Runs an exported graph on traced arrays or on labels. PyTorch itself computes its constants."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch.export.graph_signature import InputKind, OutputKind
from torch.fx import Node

from .._errors import Error, UnsupportedError
from .._origin import within
from . import support
from .exporting import exporting
from .operators import OF_SHAPE, as_array, is_known
from .steps import Step, dtype_of, fixed_shape

# Gives the result of a step with a varying operand, from the values of its settings.
Compute = Callable[[Step, dict[str, Any]], Any]
Values = dict[Node, Any]
aten = torch.ops.aten


@cache
def _decompositions() -> dict[Any, Any]:
    """PyTorch's own formulas for the operators that have none here."""
    table = torch.export.default_decompositions().materialize()
    return {target: formula for target, formula in table.items() if not is_known(target)}


def _rewrite(node: Node) -> None:
    """Turns an idiom into the operator that a program can run."""
    if node.target is aten.log.default and node.args[0].target is aten._softmax.default:
        # Small probabilities are too near zero for a logarithm, so it is taken from the logits.
        node.target, node.args = aten._log_softmax.default, node.args[0].args
    elif Step(node).operator == "index_put" and not Step(node).settings["accumulate"]:
        x, (mask, *others), value = node.args[:3]
        is_mask = mask and not others and dtype_of(mask) == torch.bool
        if is_mask and mask.meta["val"].ndim == x.meta["val"].ndim and fixed_shape(value) == ():
            node.target, node.args = aten.masked_fill.Tensor, (x, mask, value)


def _ancestors(outputs: Sequence[Node]) -> set[Node]:
    found, pending = set[Node](), list(outputs)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(node.all_input_nodes)
    return found


class Graph:
    """An exported program with no writes in place, and only operators that are supported."""

    def __init__(self, exported: Any) -> None:
        support.require_inference(exported)
        with exporting():
            program = exported.run_decompositions(dict(_decompositions()))
        nodes, signature = list(program.graph.nodes), program.graph_signature
        for node in nodes:
            if node.op == "call_function":
                _rewrite(node)
        stored = {**program.state_dict, **program.constants}
        self.inputs: list[Node] = []
        self._stored: Values = {}
        for node, spec in zip(nodes, signature.input_specs, strict=False):
            if spec.kind != InputKind.USER_INPUT:
                own = stored.get(spec.target)
                self._stored[node] = own.detach().cpu() if isinstance(own, torch.Tensor) else own
            elif dtype_of(node) is None:
                self._stored[node] = node.meta.get("val")
            else:
                self.inputs.append(node)
        results = list(zip(nodes[-1].args[0], signature.output_specs, strict=True))
        unseen = (OutputKind.USER_OUTPUT, OutputKind.USER_INPUT_MUTATION, OutputKind.TOKEN)
        if mutated := [f"`{spec.target}`" for _, spec in results if spec.kind not in unseen]:
            raise support.changing_state(mutated)
        self.outputs: list[Node] = [
            own
            for own, spec in results
            if spec.kind == OutputKind.USER_OUTPUT and isinstance(own, Node) and dtype_of(own) is not None
        ]
        needed = _ancestors(self.outputs)
        self.steps = [Step(own) for own in nodes if own.op == "call_function" and own in needed]
        self.varying = set(self.inputs)
        for step in self.steps:
            is_empty = 0 in (fixed_shape(step.node) or ())
            if not (
                is_empty or step.operator in OF_SHAPE or self.varying.isdisjoint(step.node.all_input_nodes)
            ):
                self.varying.add(step.node)
        support.require_support(self.steps, self.varying)
        if empty := [shape for shape in map(fixed_shape, self.outputs) if 0 in (shape or ())]:
            raise UnsupportedError(f"the module returns an empty tensor, of shape {empty[0]}; leave that out")
        if self.varying.isdisjoint(self.outputs):
            raise UnsupportedError(
                "the module returns no tensor that depends on its inputs; return a tensor, or a tuple or a "
                "dictionary of them"
            )

    @property
    def is_fixed(self) -> bool:
        """Whether the lengths of its inputs are written into it."""
        return all(fixed_shape(own) is not None for own in self.inputs)

    def run(self, inputs: Sequence[Any], compute: Compute) -> Values:
        values = self._stored | dict(zip(self.inputs, inputs, strict=True))
        for step in self.steps:
            try:
                with within(step.origin):
                    values[step.node] = self._result(step, values, compute)
            except Error:
                raise
            except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
                raise UnsupportedError(
                    f"{step.written} {step.place} cannot be traced with these arguments ({error}); write it "
                    "another way"
                ) from error
        return values

    def results(self, values: Values) -> list[Any]:
        return [as_array(values[own]) for own in self.outputs]

    def _result(self, step: Step, values: Values, compute: Compute) -> Any:
        if step.node not in self.varying:
            return self._constant(step, values)
        if step.is_item:
            return values[step.node.args[0]][step.node.args[1]]
        result = compute(step, dict(torch.fx.node.map_arg(step.settings, values.__getitem__)))
        if isinstance(step.node.meta["val"], list | tuple):
            return result if isinstance(result, list) else [result]
        return result[0] if isinstance(result, list) else result

    def _constant(self, step: Step, values: Values) -> Any:
        def operand(node: Node) -> Any:
            if node not in self.varying:
                return values[node]
            # Only its shape matters.
            if isinstance(values[node], list):
                return [torch.zeros(own.shape, dtype=dtype_of(node)) for own in values[node]]
            return torch.zeros(fixed_shape(node) or values[node].shape, dtype=dtype_of(node))

        given, named = torch.fx.node.map_arg((step.node.args, step.node.kwargs), operand)
        result = step.node.target(*given, **{**named, **({"device": "cpu"} if "device" in named else {})})
        # Memory that was never written may hold NaN.
        return result.zero_() if "empty" in step.operator else result
