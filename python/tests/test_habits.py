import copy
import inspect
import io
import logging
import os
import pickle
import subprocess
import sys
import textwrap
from xml.etree import ElementTree

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, parties, refusal, toy, uniform

X = uniform(70, 3)
PROGRAM = toy(lambda x: np.tanh(x.sum()), X)
EXPECTED = np.tanh(X.sum(1))
PRELUDE = """
import multiprocessing, os, signal, sys, threading, time
import numpy as np, vulkhe
X = np.linspace(-1, 1, 64)
program = vulkhe.compile(np.sin, X, insecure_degree=1024)
client = vulkhe.Client(program.interface)
keys, request = client.evaluation_keys(), client.encrypt(X)
def is_right(reply): return bool(np.abs(client.decrypt(reply) - np.sin(X)).max() < 1e-3)
"""


def in_a_new_process(script):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(script)], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def through_a_pickle(value):
    buffers = []
    data = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytearray(buffer) for buffer in buffers])


@pytest.mark.parametrize(
    "again", [through_a_pickle, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value, 2))]
)
def test_everything_but_a_secret_pickles(again):
    client = vulkhe.Client(again(PROGRAM).interface)
    server = again(vulkhe.Server(again(PROGRAM), again(client.evaluation_keys()), "cpu"))
    assert_within(client.decrypt(again(server.run(again(client.encrypt(X))))), EXPECTED)
    assert again(PROGRAM.plan) == PROGRAM.plan and again(PROGRAM.interface).inputs == PROGRAM.interface.inputs
    error = again(refusal(vulkhe.InputError, lambda: client.encrypt(X + 9)))
    assert isinstance(error, ValueError) and error.records == range(len(X))

    secret = vulkhe.SecretKey(again(PROGRAM.interface.parameters))
    for value in [
        secret.public_key(),
        secret.relin_key(),
        secret.galois_keys([1]),
        secret.encrypt(1),
        vulkhe.Plaintext(secret.parameters, 1),
    ]:
        assert again(value).to_bytes() == value.to_bytes()
    for holder in [client, secret, vulkhe.tenseal.Context(secret.parameters, secret)]:
        refusal(vulkhe.UnsupportedError, lambda holder=holder: again(holder), "save_secret")


def test_big_buffers_go_out_of_band():
    buffers, request = [], vulkhe.Client(PROGRAM.interface).encrypt(X)
    assert len(pickle.dumps(request, 5, buffer_callback=buffers.append)) < 1500
    assert bytes(buffers[0]) == request.to_bytes()


def test_the_two_sides_need_only_files(tmp_path):
    PROGRAM.save(tmp_path / "program")
    PROGRAM.interface.save(tmp_path / "interface")
    refusal(
        vulkhe.InputError,
        lambda: vulkhe.Client(vulkhe.Interface.load(tmp_path / "interface")),
        "allow_insecure",
    )
    interface = vulkhe.Interface.load(tmp_path / "interface", allow_insecure=True)
    client = vulkhe.Client(interface)
    client.evaluation_keys().save(tmp_path / "keys")
    client.encrypt(X).save(tmp_path / "request")
    client.save_secret(tmp_path / "secret")
    program = vulkhe.Program.load(tmp_path / "program")
    server = vulkhe.Server(
        program, vulkhe.EvaluationKeys.load(program.interface, tmp_path / "keys"), "vulkan", validate=True
    )
    server.run_file(tmp_path / "request", tmp_path / "reply")
    reply = vulkhe.Reply.load(interface, tmp_path / "reply")
    assert_within(vulkhe.Client.load_secret(interface, tmp_path / "secret").decrypt(reply), EXPECTED)
    refusal(vulkhe.MismatchError, lambda: vulkhe.Client(interface).decrypt(reply), "another client")
    refusal(vulkhe.FileError, lambda: server.run_file(tmp_path / "absent", tmp_path / "reply"), "absent")
    refusal(vulkhe.InputError, lambda: vulkhe.Client(program), "Interface")
    assert any("llvmpipe" in device.name for device in vulkhe.devices())


def test_everything_public_has_a_docstring_and_reads_well():
    for module in [vulkhe, vulkhe.nn, vulkhe.tenseal, vulkhe.dask, vulkhe.hub]:
        for item in (getattr(module, name) for name in module.__all__):
            members = (
                inspect.getmembers(item) if inspect.isclass(item) and not issubclass(item, Exception) else []
            )
            assert item.__doc__ and all(
                member.__doc__ for name, member in members if name[0] != "_" and member is not None
            ), item
    client, server = parties(PROGRAM)
    assert repr(PROGRAM).startswith("<vulkhe.Program (x: (3,)) -> (), within 0.001")
    assert repr(client.encrypt(X)) == "<vulkhe.Request of 70 records>" and "CPU" in repr(server)


def test_a_notebook_shows_names_as_text():
    def function(x):
        return x

    function.__name__ = "<script>"
    page = toy(vulkhe.smooth(function), X)._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "NO SECURITY" in page


def test_logs_go_to_logging(caplog):
    with caplog.at_level(logging.DEBUG, "vulkhe"):
        toy(np.sin, X)
    assert any(record.name.startswith("vulkhe.") and "lanes" in record.message for record in caplog.records)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_shows_only_in_a_terminal(monkeypatch, is_terminal):
    client, server = parties(toy(np.sin, X, insecure_degree=4096))
    request, screen = vulkhe.Request.join([client.encrypt(X)] * 300), io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("vulkhe._progress.DELAY_SECONDS", 0)
    server.run(request)
    assert ("Running" in screen.getvalue() and "%" in screen.getvalue()) == is_terminal


def test_a_long_call_releases_the_gil_and_stops_on_ctrl_c():
    # Left alone it would take hours, and the interpreter waits for its jobs before it ends.
    script = """
        server = vulkhe.Server(program, keys, "cpu")
        endless = vulkhe.Request.join([vulkhe.Request.join([request] * 1000)] * 1000)
        # A shell's background job starts with the signal ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            server.run(endless)
        except KeyboardInterrupt:
            print("stopped", is_right(server.run(request)))
    """
    assert in_a_new_process(script) == "stopped True\n"


@pytest.mark.parametrize("device", ["cpu", "vulkan"])
def test_a_forked_child_computes_on_the_cpu_and_is_refused_vulkan(device):
    script = f"""
        server = vulkhe.Server(program, keys, {device!r})
        assert is_right(server.run(request))
        def child(part):
            global server
            try:
                return is_right(server.run(part))
            except vulkhe.DeviceError as error:
                server = vulkhe.Server(program, keys)
                return "spawn" in str(error), is_right(server.run(part))
        with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
            print(pool.map(child, [request] * 2, 1), is_right(server.run(request)))
    """
    assert in_a_new_process(script) == f"{[True if device == 'cpu' else (True, True)] * 2} True\n"


def test_only_numpy_is_needed():
    assert (
        in_a_new_process(
            "print({'sklearn', 'onnx', 'pandas', 'distributed', 'tqdm', 'scipy'} & set(sys.modules))"
        )
        == "set()\n"
    )


def test_the_stubs_match_the_native_module(tmp_path):
    folder = os.path.dirname(os.path.dirname(vulkhe.__file__))
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "mypy.stubtest",
            "vulkhe._native",
            "--mypy-config-file",
            os.path.abspath("pyproject.toml"),
        ],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": folder},
    )
    assert done.returncode == 0, done.stdout


def test_a_notebook_draws_the_layers_and_keeps_their_names_as_text():
    def function(x):
        return np.tanh(x)

    function.__name__ = "<b>&"
    plan = toy(vulkhe.smooth(function), X).plan
    picture = ElementTree.fromstring(plan._repr_html_().partition("<table>")[0])
    titles = [own.text for own in picture.iter("{http://www.w3.org/2000/svg}title")]
    assert len(titles) == len(plan.layers) and any(own.startswith("<b>&") for own in titles)


def test_the_promise_can_be_chosen():
    samples = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    for promise in ["measured", "worst_case"]:
        assert (
            vulkhe.compile(abs, samples, 0.01, promise=promise, insecure_degree=256).plan.promise == promise
        )
    with pytest.raises(vulkhe.InputError, match="at least 32"):
        vulkhe.compile(abs, samples[:5], promise="measured")
    with pytest.raises(vulkhe.InputError, match="worst_case"):
        vulkhe.compile(abs, samples, promise="hoped")


def test_a_plan_can_be_made_for_a_gpu_and_still_runs_on_the_cpu():
    samples = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    program = vulkhe.compile(np.tanh, samples, 0.01, target="gpu", gpu_memory=1 << 30, insecure_degree=256)
    plan = program.plan
    assert plan.target == "gpu" and 0 < plan.gpu_memory_bytes < 1 << 30 and "modelled" in repr(plan)
    client = vulkhe.Client(program.interface)
    reply = vulkhe.Server(program, client.evaluation_keys(), device="cpu").run(client.encrypt(samples))
    assert abs(client.decrypt(reply) - np.tanh(samples)).max() < 0.01
    with pytest.raises(vulkhe.InputError, match='"cpu" or "gpu"'):
        vulkhe.compile(np.tanh, samples, target="cuda")
    with pytest.raises(vulkhe.InputError, match="the target is the CPU"):
        vulkhe.compile(np.tanh, samples, gpu_memory=1 << 30)
    with pytest.raises(vulkhe.PlanError, match="gpu_memory"):
        vulkhe.compile(np.tanh, samples, target="gpu", gpu_memory=8, insecure_degree=256)
