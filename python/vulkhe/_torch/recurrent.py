"""Recurrent layers and their cells, unrolled in time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._layers.activations import relu, sigmoid
from .._layers.batches import blended

# From what the input and the hidden state add to the gates, and the states, to the next states.
Cell = Callable[[Any, Any, Sequence[Any]], list[Any]]


def _gates(values: Any, count: int) -> list[Any]:
    width = values.shape[-1] // count
    return [values[..., own * width : (own + 1) * width] for own in range(count)]


def _lstm(of_input: Any, of_hidden: Any, states: Sequence[Any]) -> list[Any]:
    entry, keep, candidate, release = _gates(of_input + of_hidden, 4)
    memory = sigmoid(entry) * np.tanh(candidate)
    # A first state of zeros needs no gate.
    if not isinstance(states[1], np.ndarray) or states[1].any():
        memory = memory + sigmoid(keep) * states[1]
    return [sigmoid(release) * np.tanh(memory), memory]


def _gru(of_input: Any, of_hidden: Any, states: Sequence[Any]) -> list[Any]:
    reset, keep, _ = _gates(of_input + of_hidden, 3)
    candidate = np.tanh(_gates(of_input, 3)[2] + sigmoid(reset) * _gates(of_hidden, 3)[2])
    return [candidate + sigmoid(keep) * (states[0] - candidate)]


def _on_labels(of_input: Any, of_hidden: Any, states: Sequence[Any]) -> list[Any]:
    """Real gates would saturate, and forget."""
    width = states[-1].shape[-1]
    return [blended([of_input[..., :width], of_hidden[..., :width], states[-1]])] * len(states)


def _advanced(cell: Cell, x: Any, states: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
    """The weights are those for the input and the hidden state, their biases, and a projection."""
    for_input, for_hidden, input_bias, hidden_bias, projection = weights
    of_input, of_hidden = x @ for_input.T, states[0] @ for_hidden.T
    of_input = of_input if input_bias is None else of_input + input_bias
    of_hidden = of_hidden if hidden_bias is None else of_hidden + hidden_bias
    hidden, *others = cell(of_input, of_hidden, states)
    return [hidden if projection is None else hidden @ projection.T, *others]


def _step(cell: Cell, x: Any, states: Any, *weights: Any) -> Any:
    return _advanced(cell, x, states if isinstance(states, list) else [states], [*weights, None])


def _layers(
    cell: Cell,
    x: Any,
    first_states: Any,
    parameters: Sequence[Any],
    has_biases: bool,
    layers: int,
    dropout: float,
    is_training: bool,
    is_bidirectional: bool,
    is_batch_first: bool,
) -> list[Any]:
    first_states = first_states if isinstance(first_states, list) else [first_states]
    directions, time_axis = 1 + is_bidirectional, int(is_batch_first)
    each = len(parameters) // (layers * directions)
    sequence = [np.take(x, time, time_axis) for time in range(x.shape[time_axis])]
    last_states: list[Sequence[Any]] = []
    for _ in range(layers):
        passes = []
        for order in [1, -1][:directions]:
            number, hiddens = len(last_states), []
            own = list(parameters[number * each : (number + 1) * each])
            weights = [*own[:2], *[None] * (0 if has_biases else 2), *own[2:], None][:5]
            states = [state[number] for state in first_states]
            for item in sequence[::order]:
                states = _advanced(cell, item, states, weights)
                hiddens.append(states[0])
            passes.append(hiddens[::order])
            last_states.append(states)
        sequence = [np.concatenate(parts, -1) for parts in zip(*passes, strict=True)]
    return [np.stack(sequence, time_axis), *map(np.stack, zip(*last_states, strict=True))]


_CELLS: dict[str, Cell] = {
    "gru": _gru,
    "lstm": _lstm,
    "rnn_relu": lambda of_input, of_hidden, _: [relu(of_input + of_hidden)],
    "rnn_tanh": lambda of_input, of_hidden, _: [np.tanh(of_input + of_hidden)],
}


def _operators(cells: dict[str, Cell]) -> dict[str, Callable[..., Any]]:
    return {
        **{name: partial(_layers, cell) for name, cell in cells.items()},
        **{f"{name}_cell": partial(_step, cell) for name, cell in cells.items()},
    }


OPERATORS = _operators(_CELLS)
ON_LABELS = _operators(dict.fromkeys(_CELLS, _on_labels))
