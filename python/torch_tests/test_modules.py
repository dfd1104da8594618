"""Modules and data as users have them, through `compile`."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
import vulkhe
from helpers import Net, assert_traces, encrypted, outputs, refusal, toy
from torch import nn
from torch.nn.utils import parametrizations, prune


def assert_within(found, module, *inputs, tolerance=1e-2):
    for own, expected in zip(
        found if isinstance(found, tuple) else [found], outputs(module, *inputs), strict=True
    ):
        np.testing.assert_allclose(own, expected, 0, tolerance, strict=True)


def mlp():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Dropout(), nn.Linear(5, 2)).eval()


def test_a_residual_network_runs_encrypted():
    block = Net(
        lambda net, x: x + net.act(net.bn(net.conv(x))),
        conv=nn.Conv2d(2, 2, 3, padding=1),
        bn=nn.BatchNorm2d(2),
        act=nn.SiLU(inplace=True),
    )
    module = nn.Sequential(
        nn.Conv2d(1, 2, 3, 2, 1), block, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2, 3)
    ).eval()
    samples = torch.rand(40, 1, 6, 6)
    program = toy(module, samples)
    assert "1.act" in str(program.plan)
    assert_within(encrypted(program, samples[:5]), module, samples[:5])


def test_a_recurrent_network_runs_encrypted():
    module = Net(
        lambda net, x: net.head(net.gru(x)[1][-1]), gru=nn.GRU(2, 3, batch_first=True), head=nn.Linear(3, 1)
    )
    samples = torch.rand(40, 2, 2)
    assert_within(encrypted(toy(module, samples), samples[:5]), module, samples[:5])


def test_causal_attention_runs_encrypted():
    heads, mask = (
        nn.MultiheadAttention(2, 1, batch_first=True),
        nn.Transformer.generate_square_subsequent_mask(3),
    )
    module = Net(lambda net, x: net.heads(x, x, x, attn_mask=net.mask)[0], heads=heads, mask=mask)
    samples = torch.rand(40, 3, 2)
    assert_within(encrypted(toy(module, samples), samples[:5]), module, samples[:5])


def test_inputs_are_named_and_a_dictionary_gives_a_tuple():
    class Pooled(nn.Module):
        def forward(self, values, mask, scale=2):
            kept = values.masked_fill(~mask, 0)
            return {"total": scale * kept.sum(1), "nothing": None, "more": (kept, mask.sum(1))}

    module, values, mask = Pooled().eval(), torch.rand(30, 4), torch.rand(30, 4) > 0.5
    program = toy(module, (values, mask))
    assert [own.name for own in program.interface.inputs] == ["values", "mask"]
    assert_within(encrypted(program, {"mask": mask, "values": values}), module, values, mask)


def test_tensors_of_any_kind_are_data():
    module, samples = mlp(), torch.rand(30, 4).bfloat16().float()
    program = toy(module, samples.bfloat16().requires_grad_())
    learning = samples.clone().requires_grad_()
    for records in [
        learning,
        1 * learning,
        samples.half(),
        samples.bfloat16(),
        samples.to_sparse(),
        list(learning),
        samples.numpy(),
        samples.T.contiguous().T,
        [list(own) for own in learning],
        (learning,),
    ]:
        assert_within(program.simulate(records), module, samples)
    assert_within(encrypted(program, learning[0].bfloat16()), module, samples[:1])
    assert toy(lambda x: 2 * x, list(learning)).simulate(learning).shape == (30, 4)
    assert toy(lambda x: samples[0] * x, samples).simulate(samples).shape == (30, 4)
    refusal(lambda: program.simulate(samples.to("meta")), "meta", kind=vulkhe.InputError)
    refusal(lambda: program.simulate(samples * 1j), "convert it yourself", kind=vulkhe.InputError)


def test_ranges_may_stand_for_samples():
    module, records = mlp(), torch.rand(5, 4)
    assert_within(toy(module, ranges=(torch.zeros(4), torch.ones(4))).simulate(records), module, records)
    pair, ends = Net(lambda _, x, y: x * y), (np.zeros(2), np.ones(2))
    assert toy(pair, ranges=(ends, ends)).interface.output_shapes == ((2,),)
    refusal(lambda: toy(module, ranges=(0, 1)), "a record's shape", kind=vulkhe.InputError)


def test_integer_samples_are_taken_as_the_module_takes_them():
    pixels, linear = torch.randint(0, 256, (30, 4), dtype=torch.uint8), mlp()
    module = Net(lambda net, x: net.mlp(x / 255), mlp=linear)
    assert_within(toy(module, pixels).simulate(pixels), module, pixels)
    assert_within(toy(linear, pixels.numpy() % 2).simulate(pixels % 2), linear, pixels.float() % 2)
    refusal(
        lambda: toy(Net(lambda _, x: (x - 128).float()), pixels), "`sub` in torch.uint8, which wraps around"
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_other_precisions_work_where_their_rounding_allows(dtype):
    module, samples = mlp().to(dtype), torch.rand(30, 4).to(dtype)
    assert_within(toy(module, samples, 0.05).simulate(samples), module, samples, tolerance=0.05)
    if dtype == torch.bfloat16:
        refusal(lambda: toy(module, samples, 1e-4), "narrow float")


def test_the_module_is_left_as_it_was():
    def forward(net, x):
        net.last = net.layers(x)
        return net.last

    layers = nn.Sequential(parametrizations.weight_norm(nn.Linear(4, 4)), nn.Linear(4, 2), nn.BatchNorm1d(2))
    prune.l1_unstructured(layers[1], "weight", 0.5)
    layers[2].register_forward_hook(lambda _, __, result: result + 1)
    module, samples = Net(forward, layers=layers), torch.rand(30, 4)
    state, weight, random = copy.deepcopy(module.state_dict()), layers[1].weight, torch.get_rng_state()
    program = toy(module, samples)
    assert (
        not hasattr(module, "last")
        and layers[1].weight is weight
        and torch.equal(random, torch.get_rng_state())
    )
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)
    assert_within(program.simulate(samples), module, samples)


def test_a_batch_may_be_squeezed_merged_or_on_another_axis():
    def forward(net, x):
        sequence, last = net.gru(x)
        return sequence[:, -1:].squeeze().softmax(1), sequence.flatten(0, 1), last

    module, samples = Net(forward, gru=nn.GRU(2, 3, batch_first=True)), torch.rand(30, 2, 2)
    found, expected = toy(module, samples).simulate(samples), outputs(module, samples)
    for own, other in zip(
        found, [expected[0], expected[1].reshape(30, 2, 3), expected[2].swapaxes(0, 1)], strict=True
    ):
        np.testing.assert_allclose(own, other, 0, 1e-2, strict=True)


def test_a_loop_over_the_records_is_traced_for_one():
    module = Net(lambda net, x: torch.stack([net.mlp(own) for own in x]), mlp=mlp())
    assert_traces(module, torch.rand(5, 4))


@pytest.mark.parametrize("count", [1, 2, 8, None])
def test_an_exported_program_may_have_any_batch(count, tmp_path):
    def forward(net, x):
        return net.head(net.encoder(net.lstm(x)[0]).reshape(x.shape[0], -1))

    encoder = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
    module = Net(forward, lstm=nn.LSTM(2, 4, batch_first=True), encoder=encoder, head=nn.Linear(8, 2))
    samples = torch.rand(9, 2, 2)
    dynamic = None if count else {"inputs": ({0: torch.export.Dim.DYNAMIC},)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exported = torch.export.export(module, (samples[: count or 5],), dynamic_shapes=dynamic, strict=False)
        torch.export.save(exported, tmp_path / "model.pt2")
        exported = torch.export.load(tmp_path / "model.pt2")
    assert_traces(module, samples, model=exported)


def test_an_exported_program_keeps_its_keywords_and_shapes():
    class Scaled(nn.Module):
        def forward(self, x, *, factor, shift):
            return x * factor + shift

    x, shift = torch.rand(30, 4), torch.rand(30, 1)
    exported = torch.export.export(Scaled(), (x[:4],), {"factor": 3, "shift": shift[:4]})
    np.testing.assert_allclose(toy(exported, (x, shift)).simulate((x, shift)), x * 3 + shift, 0, 1e-2)
    assert toy(exported, ranges=((0, 1), (0, 1))).interface.output_shapes == ((4,),)
    refusal(lambda: toy(exported, (x[:, :3], shift)), "(3,)", "(4,)", kind=vulkhe.InputError)


def test_neither_party_imports_pytorch():
    script = """
import pickle, sys, vulkhe
program = pickle.load(sys.stdin.buffer)
client = vulkhe.Client(program.interface)
client.decrypt(vulkhe.Server(program, client.evaluation_keys(), device="cpu").run(client.encrypt([0.5] * 4)))
vulkhe.compile(lambda x: 2 * x, [[0.0], [1.0]], insecure_degree=128)
assert "torch" not in sys.modules
"""
    program = toy(mlp(), torch.rand(30, 4))
    subprocess.run([sys.executable, "-BWignore", "-c", script], input=pickle.dumps(program), check=True)
