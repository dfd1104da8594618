"""Attention with an encrypted mask."""

import pytest
import torch
import torch.nn.functional as F
import vulkhe
from helpers import Net, assert_traces, encrypted, outputs, refusal, toy
from torch import nn

TOKENS = 4


def records(count):
    return torch.randn(count, TOKENS, 4), torch.arange(TOKENS) <= torch.arange(count)[:, None] % TOKENS


def by_hand(change):
    return Net(lambda _, x, mask: change(x @ x.mT / 2, mask[:, None]).softmax(-1) @ x)


MODULES = {
    "filled": lambda: by_hand(lambda scores, mask: scores.masked_fill(mask == 0, -torch.inf)),
    "added": lambda: by_hand(
        lambda scores, mask: scores + (1 - mask.float()) * torch.finfo(torch.float32).min
    ),
    "causal too": lambda: Net(
        lambda net, x, mask: F.scaled_dot_product_attention(x, x, x, mask[:, None] & net.causal),
        causal=torch.ones(TOKENS, TOKENS, dtype=torch.bool).tril(),
    ),
    "padding": lambda: Net(
        lambda net, x, mask: net.heads(x, x, x, key_padding_mask=~mask)[0],
        heads=nn.MultiheadAttention(4, 2, batch_first=True),
    ),
}


@pytest.mark.parametrize("name", MODULES)
def test_an_encrypted_mask(name):
    module, given = MODULES[name](), records(12)
    program = toy(module, given, 0.05)
    found = encrypted(program, given) if name == "padding" else program.simulate(given)
    assert abs(found - outputs(module, *given)[0]).max() <= 0.05
    nothing = (given[0][:1], torch.zeros(1, TOKENS, dtype=torch.bool))
    refusal(lambda: program.simulate(nothing), "softmax", kind=vulkhe.ResultError)


def test_a_mask_from_a_comparison():
    module = Net(lambda _, x: x.masked_fill(x > 0.5, -torch.inf).softmax(1))
    given = torch.rand(8, 4) * torch.tensor([0.4, 0.4, 0.4, 1])
    assert_traces(module, given)
    assert abs(toy(module, given).simulate(given) - outputs(module, given)[0]).max() <= 0.01
