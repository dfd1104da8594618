"""What a program cannot do is an error that says what and where."""

import threading

import pytest
import torch
import torch.nn.functional as F
import vulkhe
from helpers import Net, refusal, toy
from torch import nn


def refused(model, *words, kind=vulkhe.UnsupportedError):
    # So wide a tolerance lets no comparison of results find the fault.
    return refusal(lambda: toy(model, torch.rand(10, 3, 4), 100), *words, kind=kind)


def test_training_mode_is_refused_and_kept():
    module = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(3), nn.Dropout())
    refused(module, "the module is in training mode", ".eval()")
    assert all(own.training for own in module.modules())
    refused(torch.export.export(module, (torch.rand(2, 3, 4),)), "in `1`", "training mode", ".eval()")
    module.eval()[2].train()
    refused(module, "submodule `2` is in training mode", ".eval()")
    refused(Net(lambda _, x: F.dropout(x)), "`dropout`", "training mode", "self.training")


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (
            Net(lambda net, x: net.bn(x), bn=nn.BatchNorm1d(3, track_running_stats=False)),
            ["`bn`", "track_running_stats"],
        ),
        (Net(lambda _, x: x + 1e-9 * x.mean(0)), ["`mean`", "helpers.py:"]),
        (Net(lambda _, x: x.sum()), ["`sum`"]),
        (Net(lambda _, x: x - x.max()), ["`max`"]),
        (Net(lambda _, x: x.softmax(0)), ["softmax`"]),
        (Net(lambda _, x: x.flip(0)), []),
        (Net(lambda _, x: x[:1]), []),
        (Net(lambda _, x: x.reshape(3, -1, 4).transpose(0, 1)), []),
        (Net(lambda _, x: x / len(x)), ["in a batch of 1"]),
        (Net(lambda net, x: x + net.places[: len(x)], places=torch.rand(50, 1, 4)), ["`add`"]),
        (Net(lambda net, x: net.lstm(x)[0], lstm=nn.LSTM(4, 2)), ["`lstm`", "batch_first=True"]),
        (Net(lambda net, x: net.gru(x[:, 0])[0], gru=nn.GRU(4, 2, batch_first=True)), ["`gru`"]),
        (nn.TransformerEncoderLayer(4, 2, 4).eval(), ["`self_attn`", "batch_first=True"]),
    ],
)
def test_mixing_records_is_refused(module, words):
    refused(module, "mixes the records", *words)


def test_an_exported_program_must_not_mix_records_either():
    module, x = Net(lambda _, x: x - x.mean(0)), torch.rand(4, 3, 4)
    refused(torch.export.export(module, (x,)), "mixes the records")
    dynamic = {"inputs": ({0: torch.export.Dim.DYNAMIC},)}
    exported = torch.export.export(Net(lambda _, x: x / x.shape[0]), (x,), dynamic_shapes=dynamic)
    refused(exported, "does not work for one record")


def counting_in_a_buffer(net, x):
    net.buffer.add_(1)
    return x


def counting_in_python(net, x):
    net.calls += 1
    return x


def remembering(net, x):
    result, net.previous = x if net.previous is None else x + net.previous, x
    return result


@pytest.mark.parametrize(
    ("forward", "word"),
    [(counting_in_a_buffer, "`buffer`"), (counting_in_python, "`calls`"), (remembering, "other results")],
)
def test_state_is_refused_and_kept(forward, word):
    module = Net(forward, buffer=torch.zeros(1), calls=0, previous=None)
    refused(module, "mutates its state", word)
    assert (module.buffer.item(), module.calls, module.previous) == (0, 0, None)


def test_all_unsupported_operators_are_listed_at_once():
    def forward(net, x):
        x.frac()
        rounded = net.inner(x).floor()
        looked_up = net.table(x.long())
        return rounded.argsort(1), looked_up, x.max(1).indices, x + torch.randn_like(x), x == 1, x // 2

    module = Net(forward, inner=Net(lambda _, x: x.round()), table=nn.Embedding(2, 2))
    first = forward.__code__.co_firstlineno
    error = refused(
        module,
        f"`floor`: in the module at test_refused_modules.py:{first + 2}",
        *(
            "`round`: in `inner`",
            "`embedding`: in `table`",
            "`sort` with its indices",
            "`max` with its indices",
        ),
        *("`randn_like` which is random", "`eq` on floats", "rounding to an integer"),
    )
    assert "frac" not in str(error)


def test_minus_infinity_outside_a_softmax_is_refused():
    hidden = torch.tensor([0, 0, 0, -torch.inf])
    for function in [lambda net, x: (x + net.mask).exp(), lambda net, x: (x + net.mask).amax(1)]:
        refusal(
            lambda own=function: toy(Net(own, mask=hidden), torch.rand(8, 4)), "1e30", kind=vulkhe.PlanError
        )


def test_a_failed_export_gives_its_cause():
    branching = Net(lambda _, x: x if x.sum() > 0 else -x)
    assert refused(branching, "cannot export", "test_refused_modules.py:", "torch.where").__cause__
    refused(Net(lambda _, x: torch.from_numpy(x.numpy() * 2)), "cannot export", "numpy")


def test_a_trace_that_differs_from_the_module_is_refused():
    module = Net(lambda _, x: x + torch.compiler.is_compiling())
    refusal(lambda: toy(module, torch.rand(10, 4)), "on sample", "its trace gives")


@pytest.mark.filterwarnings("ignore")
def test_other_mistakes_are_named():
    refused(nn.Linear(5, 2).eval(), "fails on a batch", "(3, 3, 4)", "5x2", kind=vulkhe.InputError)
    refused(nn.LazyLinear(2).eval(), "`weight`", "no values", kind=vulkhe.InputError)
    refused(nn.Bilinear(4, 4, 2).eval(), "2 inputs", kind=vulkhe.InputError)
    if hasattr(torch.jit, "trace"):
        refused(torch.jit.trace(nn.Linear(4, 2).eval(), torch.rand(4)), "TorchScript")
    refused(Net(lambda _, x: None), "returns no tensor")
    refused(Net(lambda _, x: x, lock=threading.Lock()), "cannot be copied")
    linear = nn.Linear(4, 2).eval()
    refused(lambda x: linear(x), "PyTorch's `linear`", "test_refused_modules.py:", "torch.nn.Module")
    refused(torch.export.export(linear, (torch.rand(2, 3, 4),)).module(), "give that program")
    refused(Net(lambda _, x: (x, x[:, :0])), "empty tensor")
    refused(torch.rand(3), "Tensor", "torch.nn.Module")
