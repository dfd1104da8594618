import numpy as np
import pytest
import torch
import vulkhe
from torch import nn
from torch.utils._pytree import tree_leaves
from vulkhe import _torch, _values
from vulkhe._comparison import Replay
from vulkhe._traced import fresh, value_of


class Net(nn.Module):
    """A module from a function of itself and its inputs. Its normalizations have been trained."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            if type(part) is torch.Tensor:
                self.register_buffer(name, part)
            else:
                setattr(self, name, part)
        for part in self.modules():
            if "Norm" in type(part).__name__:
                for tensor in [*part.parameters(), *part.buffers()]:
                    tensor.data = torch.rand_like(tensor) + 0.5 if tensor.is_floating_point() else tensor
        self.eval()

    def forward(self, *inputs):
        return self.function(self, *inputs)


def each_of(*layers):
    """Gives its input to every layer. One export costs as much as many operators."""
    return Net(lambda net, x: [layer(x.clone()) for layer in net.layers], layers=nn.ModuleList(layers))


def outputs(module, *inputs):
    with torch.no_grad():
        leaves = tree_leaves(module(*(own.clone() for own in inputs)))
    return [own.double().numpy() for own in leaves if own is not None]


def trace(model, *inputs):
    """The inputs and outputs of its trace, which nothing has compared with the model yet."""
    converted = _torch.convert(model, len(inputs), inputs if len(inputs) > 1 else inputs[0])
    values = [_values.encrypted(f"x{place}", tuple(own.shape[1:])) for place, own in enumerate(inputs)]
    return values, [value_of(own) for own in converted.function(*map(fresh, values))]


def assert_traces(module, *inputs, model=None):
    """The trace gives for each record alone what the module gives for the batch."""
    values, results = trace(module if model is None else model, *inputs)
    steps = _values.history(results)
    replays = [
        Replay(steps, values, [own.double().numpy() for own in row]) for row in zip(*inputs, strict=True)
    ]
    for number, (result, expected) in enumerate(zip(results, outputs(module, *inputs), strict=True)):
        found = np.stack([own.numbers(result) for own in replays])
        np.testing.assert_allclose(found, expected, 1e-4, 2e-5, err_msg=f"output {number}", strict=True)


def toy(model, samples=None, tolerance=1e-2, **options):
    return vulkhe.compile(model, samples, tolerance, insecure_degree=256, **options)


def encrypted(program, records):
    client = vulkhe.Client(program.interface)
    server = vulkhe.Server(program, client.evaluation_keys(), device="cpu")
    return client.decrypt(server.run(client.encrypt(records)))


def refusal(call, *words, kind=vulkhe.UnsupportedError):
    with pytest.raises(kind) as caught:
        call()
    assert all(word in str(caught.value) for word in words), str(caught.value)
    return caught.value
