"""Traces in the clear, against PyTorch."""

import torch
import torch.nn.functional as F
from helpers import Net, assert_traces, each_of, trace
from torch import nn
from vulkhe import _native


def test_activations():
    plain = [
        nn.Sigmoid,
        nn.Tanh,
        nn.GELU,
        nn.Softplus,
        nn.LogSigmoid,
        nn.Softsign,
        nn.Tanhshrink,
        nn.Softshrink,
    ]
    in_place = [nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.SELU, nn.CELU, nn.SiLU, nn.Mish, nn.Hardtanh]
    in_place += [nn.Hardswish, nn.Hardsigmoid, nn.RReLU, nn.Dropout, nn.AlphaDropout, nn.Dropout1d]
    module = each_of(
        *(kind() for kind in plain + in_place),
        *(kind(inplace=True) for kind in in_place),
        *(nn.GELU("tanh"), nn.PReLU(), nn.PReLU(3, 0.1), nn.ELU(0.3), nn.CELU(0.4), nn.Hardtanh(-2, 0.5)),
        *(nn.Softplus(2), nn.Softplus(0.5, 1), nn.Threshold(0.5, 2), nn.Threshold(1, 1), nn.Hardshrink()),
        *(nn.Softmax(1), nn.Softmax(-1), nn.LogSoftmax(1), nn.LogSoftmax(-1), nn.Softmin(2), nn.GLU()),
    )
    assert_traces(module, 4 * torch.randn(5, 3, 4))


def test_arithmetic_and_conditions():
    def forward(net, x, y):
        return [
            *(x + y, torch.add(x, y, alpha=2), torch.sub(x, 3, alpha=2), 1 - x, x * net.w, x / y, 2 / y, -x),
            *(x**2, x**3, y**-1.5, 2**x, y**x, x.square(), y.sqrt(), y.rsqrt(), y.log(), y.log1p(), x.exp()),
            *(x.erf(), x.sin(), x.atan(), x.abs(), x.sign(), torch.lerp(x, y, 0.3), torch.addcmul(x, x, y)),
            *(x.clamp(-1, 1), x.clamp(min=0), x.clamp_max(0.2), x.clamp(1, -1), x.clamp(net.w, y)),
            *(torch.max(x, y), torch.minimum(x, net.w), torch.where(x > y, x, 0.0), x.where(net.w > 0, y)),
            *(
                x.masked_fill(y < 1, 2),
                x * (x > 0),
                (x > 0) & ~(y >= 1),
                (x > 0) + (y > 1),
                (x > 0) ^ (y > 1),
            ),
            *((x <= 0).float(), (x > 0).long() * 3, (x > 0).sum(1) >= 2, (x > 0) == (y > 1), x.double()),
            *(x + torch.ones_like(x), x.new_ones(len(x), 4) * x, x + torch.arange(4), torch.zeros(len(x), 2)),
            *((x > 0).any(1), (x > 0).all(1), x.type_as(y).detach(), net.w.expand_as(x) + x),
        ]

    assert_traces(Net(forward, w=torch.randn(4)), torch.randn(5, 4), torch.rand(5, 4) + 0.5)


def test_convolutions():
    module = each_of(
        *(nn.Conv2d(4, 6, 3), nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), bias=False)),
        *(nn.Conv2d(4, 6, 3, dilation=2, groups=2, padding=2), nn.Conv2d(4, 8, 3, 2, 1, groups=4)),
        *(nn.Conv2d(4, 2, (2, 4), padding="same", dilation=(3, 1)), nn.Conv2d(4, 2, 1, padding="valid")),
        *(
            nn.Conv2d(4, 2, 3, padding=(1, 2), padding_mode=own)
            for own in ("reflect", "replicate", "circular")
        ),
        *(nn.ConvTranspose2d(4, 2, 2, 2), nn.ConvTranspose2d(4, 6, 3, (2, 3), 1, (1, 2), 2, dilation=(1, 2))),
        *(
            nn.Sequential(nn.Flatten(2), own)
            for own in [nn.Conv1d(4, 2, 4, 3, 2, 2, 2), nn.ConvTranspose1d(4, 2, 3, 2, 1, 1)]
        ),
        nn.Sequential(nn.Flatten(2), nn.Conv1d(4, 2, 4, padding="same", padding_mode="reflect")),
        nn.Sequential(nn.Unflatten(1, (2, 2)), nn.Conv3d(2, 3, 2, padding=1), nn.ConvTranspose3d(3, 1, 2)),
    )
    assert_traces(module, torch.randn(4, 4, 7, 6))


def test_pools():
    flags = [(False, False), (False, True), (True, False), (True, True)]
    lines = [
        nn.AvgPool1d(4, 3, 2, True),
        nn.MaxPool1d(3, 2, 1),
        nn.AdaptiveAvgPool1d(5),
        nn.AdaptiveMaxPool1d(1),
    ]
    module = each_of(
        *(nn.AvgPool2d(2), nn.AvgPool2d((3, 2), 1, divisor_override=5), nn.LPPool2d(2, 2)),
        *(nn.AvgPool2d(3, 2, 1, *own) for own in flags),
        *(nn.AvgPool2d(2, (3, 4), (1, 0), *own) for own in flags),
        *(nn.MaxPool2d(2), nn.MaxPool2d(3, 2, 1, ceil_mode=True), nn.MaxPool2d(2, 1, dilation=2)),
        *(nn.AdaptiveAvgPool2d(own) for own in [1, (7, 3), (3, 4), (None, 1), 9]),
        *(nn.AdaptiveMaxPool2d(own) for own in [1, (3, 4)]),
        *(nn.Sequential(nn.Flatten(2), own) for own in lines),
        # These take the records for channels.
        *(
            nn.AvgPool3d(2),
            nn.MaxPool3d(2),
            nn.AdaptiveAvgPool3d(2),
            nn.Sequential(nn.Flatten(), nn.AvgPool1d(2)),
        ),
    )
    assert_traces(module, torch.randn(4, 2, 7, 6))


def test_resampling_and_padding():
    modes = ["nearest", "nearest-exact", "bilinear", "bicubic", "area"]
    module = each_of(
        *(nn.Upsample(scale_factor=factor, mode=mode) for mode in modes for factor in (2, 1.7, 0.6)),
        *(nn.Upsample((7, 3), mode=mode) for mode in modes),
        *(nn.UpsamplingBilinear2d(9), nn.Sequential(nn.Flatten(2), nn.Upsample(9, mode="linear"))),
        Net(lambda _, x: F.interpolate(x, 3, mode="bilinear", antialias=True)),
        *(nn.ZeroPad2d((1, 0, 2, -1)), nn.ConstantPad2d(1, -1.0), nn.ReflectionPad2d(2), nn.CircularPad2d(1)),
        *(
            nn.ReplicationPad2d((0, 2, 1, 0)),
            nn.PixelShuffle(2),
            nn.ChannelShuffle(2),
            nn.Unfold(2, padding=1),
        ),
    )
    assert_traces(module, torch.randn(4, 4, 5, 6))


def test_normalizations():
    module = each_of(
        *(
            nn.BatchNorm2d(4),
            nn.BatchNorm2d(4, 0.1, affine=False),
            nn.Sequential(nn.Flatten(), nn.BatchNorm1d(24)),
        ),
        *(
            nn.LayerNorm(2),
            nn.LayerNorm([3, 2], bias=False),
            nn.LayerNorm([4, 3, 2], elementwise_affine=False),
        ),
        *(nn.GroupNorm(2, 4), nn.GroupNorm(1, 4, 0.1, False), nn.RMSNorm(2), nn.LocalResponseNorm(2)),
        *(
            nn.InstanceNorm2d(4),
            nn.InstanceNorm2d(4, affine=True),
            nn.InstanceNorm2d(4, track_running_stats=True),
        ),
        Net(lambda _, x: [F.normalize(x), F.cosine_similarity(x, x + 1)]),
    )
    assert_traces(module, torch.randn(5, 4, 3, 2))


def test_moves():
    def forward(net, x):
        count = x.shape[0]
        return [
            *(x.flatten(1), x.view(count, -1, 2), x.permute(0, 2, 1).reshape(count, 12), x.mT.contiguous()),
            *(x[:, None].squeeze(), x[:, 1], x[..., -1], x[:, 1:, ::2], x[:, [2, 0]], x[:, net.order, 1:]),
            *(torch.cat([x, x[:, :0], net.token.expand(count, -1, -1)], 1), torch.stack([x, -x], -1)),
            *(*x.split([1, 0, 3], 2)[::2], *x.chunk(2, 1), *x.unbind(1), x.flip(1), x.roll(1, 2)),
            *(x.repeat(1, 2, 1), x.repeat_interleave(2, 1), x[:, :1].expand(-1, 2, -1), x.tril(), x.triu(1)),
            *(x.diagonal(0, 1, 2), x.unfold(2, 2, 1), x.index_select(1, net.order), x[:, net.order > 0]),
            x.gather(1, net.order[None, :, None].expand(count, 3, 4)),
            x.transpose(0, 1).reshape(-1, 4).mul(2).view(3, count, 4).transpose(0, 1),
        ]

    module = Net(forward, order=torch.tensor([2, 0, 1]), token=nn.Parameter(torch.randn(1, 1, 4)))
    assert_traces(module, torch.randn(5, 3, 4))


def test_writes_show_through_views():
    def forward(_, x):
        y, buffer = x * 2, torch.empty(len(x), 2, 4)
        row = y[:, 0]
        y[:, :2] += 1
        row.relu_()
        y.transpose(1, 2)[:, 1].mul_(3)
        y[:, [2, 1], 3] = x[:, 0, :2]
        y[:, 2, :2] = 7
        y[x < -0.5] = 0.25
        buffer[:, 0], buffer[:, 1] = row, x[:, 1]
        x.clamp_(-1, 1)
        with torch.no_grad():
            z = x + 1
        return y, row, buffer, z

    assert_traces(Net(forward), torch.randn(5, 3, 4))


def test_reductions_and_products():
    def forward(net, x):
        return [
            *(x.sum(1), x.sum((1, 2), True), x.mean(-1), x.amax((1, 2)), x.max(1).values, x.min(2, True)[0]),
            *(x.prod(1), x.var(1), x.var(2, False), x.std((1, 2), correction=0), *torch.var_mean(x, 2)),
            *(x.norm(dim=1), x.norm(1, 2), x.norm(torch.inf, (1, 2)), x.logsumexp(2), x.cumsum(1)),
            *(x @ net.w, x @ x.mT, net.w.T @ x.mT, x @ net.w[:, 0], torch.bmm(x.mT, x), x.softmax(1).log()),
            *(torch.addmm(net.w[0], x[:, 0], net.w, beta=2, alpha=3), torch.tensordot(x, net.w, 1)),
            *(torch.einsum("bij,jk->bki", x, net.w), torch.einsum("...ij,...kj", x, x)),
            *(torch.einsum("b...j,b...j->bj", x, x), net.linear(x), net.linear(x[:, 0])),
        ]

    assert_traces(Net(forward, w=torch.randn(4, 2), linear=nn.Linear(4, 3)), torch.randn(5, 3, 4))


def test_orders():
    def forward(net, x):
        return [
            *(x.argmax(1), x.argmin(-1, True), x.sort(1).values, x.sort(descending=True).values),
            *(x.topk(2).values, x.topk(1, 1, False).values, x.median(2).values, x.median(1, True).values),
        ]

    assert_traces(Net(forward), torch.randn(5, 3, 4))


def test_attention_with_constant_masks():
    def forward(net, x):
        q, k, v = (own.view(len(x), 4, 2, 3).transpose(1, 2) for own in net.project(x).chunk(3, -1))
        attend, scores = F.scaled_dot_product_attention, q @ k.mT
        return [
            *(attend(q, k, v), attend(q, k, v, is_causal=True, scale=0.3), attend(q, k, v, ~net.hidden)),
            *(attend(q, k, v, net.bias), attend(q, k[:, :1], v[:, :1], enable_gqa=True)),
            *(scores.masked_fill(net.hidden, own).softmax(-1) for own in (-torch.inf, -1e9, -20)),
            (scores + net.bias + net.bias.T.nan_to_num(0, 0, 0)).flatten(1, 2).softmax(2),
            (scores.masked_fill(net.hidden, -torch.inf) / 2).softmax(-2),
            *net.heads(x, x, x),
            *net.heads(x, x, x, attn_mask=net.hidden, average_attn_weights=False),
            *net.heads(x[:, :2], x, x, need_weights=False, key_padding_mask=net.hidden[2].expand(len(x), 4)),
        ]

    hidden = torch.ones(4, 4, dtype=torch.bool).triu(1)
    heads = nn.MultiheadAttention(6, 2, batch_first=True)
    bias = torch.randn(4, 4).masked_fill(hidden, -torch.inf)
    module = Net(forward, project=nn.Linear(6, 18), heads=heads, hidden=hidden, bias=bias)
    assert_traces(module, torch.randn(5, 4, 6))


def test_transformers():
    def forward(net, x):
        tokens = torch.cat([net.token.expand(len(x), -1, -1), x], 1)
        memory = net.encoder(tokens)
        causal = nn.Transformer.generate_square_subsequent_mask(3)
        return memory[:, 0], net.decoder(x, memory, causal), net.by_time(x.transpose(0, 1)).transpose(0, 1)

    module = Net(
        forward,
        token=nn.Parameter(torch.randn(1, 1, 6)),
        encoder=nn.TransformerEncoder(nn.TransformerEncoderLayer(6, 2, 8, batch_first=True), 2),
        decoder=nn.TransformerDecoderLayer(6, 3, 8, batch_first=True),
        by_time=nn.TransformerEncoderLayer(6, 3, 8, activation="gelu", norm_first=True),
    )
    assert_traces(module, torch.randn(5, 3, 6))


def test_recurrent_layers():
    def forward(net, x, state):
        first = state.transpose(0, 1).contiguous()
        results = [layer(x) for layer in net.layers]
        results += [net.layers[0](x, first), net.layers[1](x, (first, 2 * first))]
        sequence, last = net.by_time(x.transpose(0, 1))
        states = [own for _, states in results for own in (states if isinstance(states, tuple) else [states])]
        return [own for own, _ in results] + [own.transpose(0, 1) for own in [sequence, last, *states]]

    layers = [
        nn.GRU(2, 3, 2, batch_first=True, bidirectional=True, dropout=0.5),
        nn.LSTM(2, 3, 2, batch_first=True, bidirectional=True),
        nn.LSTM(2, 3, 2, batch_first=True, proj_size=2),
        nn.LSTM(2, 3, bias=False, batch_first=True, proj_size=1),
        nn.RNN(2, 3, 2, batch_first=True),
        nn.RNN(2, 3, nonlinearity="relu", bias=False, batch_first=True, bidirectional=True),
    ]
    module = Net(forward, layers=nn.ModuleList(layers), by_time=nn.GRU(2, 3))
    assert_traces(module, torch.randn(5, 3, 2), torch.randn(5, 4, 3))


def test_recurrent_cells():
    def forward(net, x):
        results = []
        for cell in net.cells:
            state = None
            for item in x.unbind(1):
                state = cell(item, state)
            results.append(state)
        return results

    cells = [nn.GRUCell(2, 3), nn.LSTMCell(2, 3), nn.RNNCell(2, 3), nn.RNNCell(2, 3, False, "relu")]
    assert_traces(Net(forward, cells=nn.ModuleList(cells)), torch.randn(5, 3, 2))


def test_layers_reach_the_compiler_whole_and_named(monkeypatch):
    def block(net, x):
        y = net.bn1(net.conv1(x))
        y += x
        return y.relu_()

    layer = nn.Sequential(Net(block, conv1=nn.Conv2d(2, 2, 3, padding=1, bias=False), bn1=nn.BatchNorm2d(2)))
    head = [nn.AvgPool2d(2), nn.AdaptiveAvgPool2d(2), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2, 3)]
    head += [nn.Sigmoid(), nn.Tanh(), nn.GELU(), nn.Softmax(1)]
    module = Net(lambda net, x: net.head(net.layer1(x)), layer1=layer, head=nn.Sequential(*head))
    seen, original = [], _native.array_apply

    def watched(name, operands, axes, place):
        seen.append(f"{place} {name}" + f" {list(axes)}" * (name == "conv2d"))
        return original(name, operands, axes, place)

    monkeypatch.setattr(_native, "array_apply", watched)
    trace(module, torch.randn(4, 2, 8, 8))
    assert seen == [
        *("layer1.0.conv1 conv2d [1, 1, 1, 1, 1, 1, 1, 1]", "layer1.0.bn1 multiply", "layer1.0.bn1 add"),
        *("layer1.0 add", "layer1.0 relu", "head.0 average_pool2d", "head.1 average_pool2d", "head.2 mean"),
        *("head.4 matmul", "head.4 add", "head.5 sigmoid", "head.6 tanh", "head.7 gelu", "head.8 softmax"),
    ]
