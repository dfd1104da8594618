"""Writes the package's API and a pickle of each kind into a folder, for `test_released.py` to check."""

import dataclasses
import inspect
import pickle
import sys
from pathlib import Path

import numpy as np
import vulkhe
from release_tasks import write_tasks

VALUES = np.array([0.5, -0.25, 1.0])
# What every class has, and the means of pickling, which the pickles test.
INHERITED = {*dir(Exception), *dir(type("Empty", (), {})), "__getstate__", "__post_init__", "__replace__"}
MADE_BY_THE_PACKAGE = {
    "BootstrapReport",
    "Collection",
    "DeviceInfo",
    "FunctionPlan",
    "Input",
    "LayerPlan",
    "Managed",
    "Matches",
    "Plan",
    "RangePlan",
    "Remote",
    "Scores",
    "SearchPlan",
    "Sender",
    "Statistic",
    "StatisticPlan",
    "TotalsPlan",
}
SPREAD = np.array([1.0, -0.25, -0.25, -0.25, -0.25])


def prices():
    """Five that move together."""
    return np.linspace(20, 200, 70)[:, None] + 0.5 * np.sin(np.arange(350).reshape(70, 5))


def arguments(name, function):
    """A line for each way of passing an argument, so that a new optional one only adds lines."""
    parameters = inspect.signature(function).parameters.values()
    parameters = [own for own in parameters if own.name not in ("self", "cls")]
    required = [own.name for own in parameters if own.default is own.empty]
    yield f"{name} needs ({', '.join(required)})"
    for place, own in enumerate(parameters):
        how = "by name" if own.kind is own.KEYWORD_ONLY else f"at {place}"
        yield f"{name} takes {own.replace(annotation=own.empty)} {how}"


def members(name, kind):
    for base in kind.__mro__[1:-1]:
        if base.__module__ in ("vulkhe", "builtins"):
            yield f"{name} is a {base.__name__}"
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    if inspect.isfunction(kind.__init__) and kind.__name__ not in MADE_BY_THE_PACKAGE:
        yield from arguments(name, kind.__init__)
    for member, value in inspect.getmembers(kind):
        is_function = inspect.isfunction(value) or inspect.ismethod(value)
        if member in INHERITED or (member.startswith("_") and not (member.endswith("__") and is_function)):
            continue
        yield from arguments(f"{name}.{member}", value) if is_function else [f"{name}.{member}"]


def listing():
    lines = set()
    for module in [vulkhe, vulkhe.nn, vulkhe.tenseal, vulkhe.dask, vulkhe.hub, vulkhe.totals, vulkhe.search]:
        for own in module.__all__:
            name, value = f"{module.__name__}.{own}", getattr(module, own)
            lines.add(name)
            if inspect.isclass(value):
                lines.update(members(name, value))
            elif callable(value):
                lines.update(arguments(name, value))
    return sorted(lines)


def write_pickles(folder):
    program = vulkhe.compile(lambda x: x * x + 1, VALUES, 1e-3, insecure_degree=64)
    client = vulkhe.Client(program.interface)
    server, request = vulkhe.Server(program, client.evaluation_keys(), device="cpu"), client.encrypt(VALUES)
    client.save_secret(folder / "python-client")

    parameters = vulkhe.Parameters(16, [60, 40, 40, 40, 60], security=None)
    secret = vulkhe.SecretKey(parameters)
    secret.save_secret(folder / "python-secret")
    circuits = [
        vulkhe.Matrix(parameters, np.diag([2, 4, 1])),
        vulkhe.Polynomial([0, 0, 1]),
        vulkhe.SlotSum(2),
    ]
    evaluator = vulkhe.Evaluator(parameters, secret.relin_key(), secret.galois_keys(), device="cpu")
    objects = {
        "server": server,
        "request": request,
        "reply": server.run(request),
        "plan": program.plan,
        "parameters": parameters,
        "public_key": secret.public_key(),
        "plaintext": vulkhe.Plaintext(parameters, VALUES),
        "managed": evaluator.manage(secret.encrypt(VALUES)),
        "circuits": circuits,
        "arrays": [vulkhe.tenseal.Vector(secret, VALUES), vulkhe.tenseal.Tensor(secret, VALUES)],
    }
    (folder / "python-pickle").write_bytes(pickle.dumps(objects, 5))


def write_further_pickles(folder):
    """Bootstrapping's objects, a TenSEAL context, the descriptive classes, and errors."""
    parameters = vulkhe.Parameters.for_bootstrapping("small", 2.0, insecure_degree=64)
    secure = vulkhe.Parameters(2048, [27, 27])
    program = vulkhe.compile(np.sin, VALUES, 1e-3, insecure_degree=64)
    objects = {
        "parameters": parameters,
        "context": vulkhe.tenseal.Context(secure, public_key=vulkhe.SecretKey(secure).public_key()),
        "report": parameters.bootstrap_report,
        "inputs": program.interface.inputs,
        "functions": program.plan.functions,
        "error": vulkhe.ResultError("a reason", range(2, 4)),
    }
    (folder / "python-further-pickle").write_bytes(pickle.dumps(objects, 5))


def write_spread(folder):
    """A model whose results cancel on its samples, and an exchange of several packs."""
    program = vulkhe.compile(lambda x: x @ SPREAD, prices(), 1e-3, insecure_degree=64)
    client = vulkhe.Client(program.interface)
    keys, request = client.evaluation_keys(), client.encrypt(prices())
    parts = {"program": program, "keys": keys, "request": request}
    for name, part in (parts | {"reply": vulkhe.Server(program, keys, "cpu").run(request)}).items():
        part.save(folder / f"spread-{name}")
    client.save_secret(folder / "spread-client")


if __name__ == "__main__":
    for write in [write_pickles, write_further_pickles, write_spread, write_tasks]:
        write(Path(sys.argv[1]))
    (Path(sys.argv[1]) / "python-api.txt").write_text("\n".join(listing()) + "\n")
