"""Compute on encrypted numbers, on any GPU or the CPU.

    program = vulkhe.compile(model, samples, tolerance=1e-3)
    client = vulkhe.Client(program.interface)
    server = vulkhe.Server(program, client.evaluation_keys())
    results = client.decrypt(server.run(client.encrypt(records)))

Over a network, `Service` is the server and `connect` the client.
`hub.compile` takes a pretrained model of texts or images by its name.
An `Encryptor` sends with a public key, `totals` adds up many senders, and `search` finds similar rows.
To compute by hand, start from `Parameters`, `SecretKey` and `Evaluator`.
"""

import importlib
from typing import Any

from . import _native, nn, search, tenseal, totals
from ._circuits import Circuit, Matrix, Polynomial, SlotSum
from ._collections import Collection, Sender, connect_sender
from ._compile import compile
from ._errors import (
    DeviceError,
    Error,
    FileError,
    InputError,
    LimitError,
    MismatchError,
    PlanError,
    ResultError,
    SchemeError,
    ServiceError,
    UnsupportedError,
)
from ._evaluator import Evaluator, Managed
from ._model import smooth
from ._parameters import BootstrapReport, Parameters
from ._parties import Client, Encryptor, Server
from ._plan import FunctionPlan, Plan, RangePlan
from ._plan_layers import LayerPlan
from ._process import DeviceInfo, devices, set_threads
from ._program import EncryptionKey, EvaluationKeys, Input, Interface, Program, Reply, Request, StoredInputs
from ._remote import Remote, connect
from ._scheme import BootstrapKeys, Ciphertext, GaloisKeys, Plaintext, PublicKey, RelinKey, SecretKey
from ._service import Service

__version__ = _native.VERSION
__all__ = [
    "BootstrapKeys", "BootstrapReport", "Ciphertext", "Circuit", "Client", "DeviceError", "DeviceInfo",
    "Error", "EvaluationKeys", "Evaluator", "FileError", "FunctionPlan", "GaloisKeys", "Input", "InputError",
    "Interface", "LayerPlan", "Managed", "Matrix", "MismatchError", "Parameters", "Plaintext", "Plan",
    "PlanError", "Polynomial", "Program", "PublicKey", "RangePlan", "RelinKey", "Remote", "Reply",
    "Request", "ResultError", "SchemeError", "SecretKey", "Server", "Service", "ServiceError", "SlotSum",
    "UnsupportedError", "compile", "connect", "devices", "nn", "set_threads", "smooth", "tenseal",
    "Collection", "EncryptionKey", "Encryptor", "LimitError", "Sender", "StoredInputs", "connect_sender",
    "search", "totals",
]  # fmt: skip

# Tracebacks and pickles then name the public place.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> Any:
    if name in ("dask", "hub"):
        return importlib.import_module(f"vulkhe.{name}")
    raise AttributeError(f"module 'vulkhe' has no attribute {name!r}")
