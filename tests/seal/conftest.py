"""The two real peers behind one interface, and vulkhe's `peer` binary."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import seal
import tenseal.sealapi as sealapi

DEGREE, BITS, SCALE = 8192, [60, 40, 40, 60], 2.0**40
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target")).resolve()


class Vulkhe:
    binary = TARGET / "debug" / "peer"

    def attempt(self, *arguments, values=(), **options):
        command = [self.binary, *map(str, arguments)]
        data = np.asarray(values).tobytes()
        return subprocess.run(command, input=data, capture_output=True, check=False, **options)

    def __call__(self, *arguments, values=(), dtype=complex):
        result = self.attempt(*arguments, values=values)
        assert result.returncode == 0, result.stderr.decode()
        return np.frombuffer(result.stdout, dtype=dtype)

    def refusal(self, *arguments, **options):
        result = self.attempt(*arguments, **options)
        assert result.returncode == 1, (result.returncode, result.stderr.decode())
        return result.stderr.decode()


class Peer:
    """A SEAL build. Its objects are files in the working folder, with the `peer` binary's names."""

    def __init__(self, api):
        self.api = api
        self.is_tenseal = api is sealapi

    def new_parameters(self, scheme="ckks"):
        schemes = self.api.SCHEME_TYPE if self.is_tenseal else self.api.scheme_type
        return self.api.EncryptionParameters(getattr(schemes, scheme.upper() if self.is_tenseal else scheme))

    def create(self, degree=DEGREE, bits=BITS):
        parms = self.new_parameters()
        parms.set_poly_modulus_degree(degree)
        parms.set_coeff_modulus(self.api.CoeffModulus.Create(degree, bits))
        parms.save("parms")
        return self.use(parms)

    def open(self):
        parms = self.new_parameters()
        parms.load("parms")
        return self.use(parms)

    def use(self, parms):
        level = self.api.SEC_LEVEL_TYPE.TC128 if self.is_tenseal else self.api.sec_level_type.tc128
        self.context = self.api.SEALContext(parms, True, level)
        self.encoder = self.api.CKKSEncoder(self.context)
        self.evaluator = self.api.Evaluator(self.context)
        return self

    def load(self, kind, file):
        value = getattr(self.api, kind)()
        value.load(self.context, file)
        return value

    def filled(self, kind, method, *arguments):
        value = getattr(self.api, kind)()
        method(*arguments, value)
        return value

    def client(self, values, seeded=False):
        keygen = self.api.KeyGenerator(self.context)
        public = self.filled("PublicKey", keygen.create_public_key)
        plain = self.filled("Plaintext", self.encoder.encode, list(values), SCALE)
        encryptor = self.api.Encryptor(self.context, public, keygen.secret_key())
        files = {"secret": keygen.secret_key(), "public": public, "plain": plain}
        files["x"] = self.filled("Ciphertext", encryptor.encrypt, plain)
        # TenSEAL's binding takes Galois elements where seal-python takes steps.
        rotation = [27] if self.is_tenseal else [3]
        makers = {
            "y": ("Ciphertext", encryptor.encrypt_symmetric, plain),
            "relin": ("RelinKeys", keygen.create_relin_keys),
            "galois": ("GaloisKeys", keygen.create_galois_keys, rotation),
        }
        for name, (kind, method, *arguments) in makers.items():
            files[name] = method(*arguments) if seeded else self.filled(kind, method, *arguments)
        for name, value in files.items():
            value.save(name)

    def server(self):
        x, evaluator = self.load("Ciphertext", "x"), self.evaluator
        evaluator.multiply_inplace(x, self.load("Ciphertext", "y"))
        evaluator.relinearize_inplace(x, self.load("RelinKeys", "relin"))
        evaluator.rescale_to_next_inplace(x)
        evaluator.rotate_vector_inplace(x, 3, self.load("GaloisKeys", "galois"))
        encryptor = self.api.Encryptor(self.context, self.load("PublicKey", "public"))
        plain = self.filled("Plaintext", self.encoder.encode, 0.0, x.scale if self.is_tenseal else x.scale())
        zero = self.filled("Ciphertext", encryptor.encrypt, plain)
        evaluator.mod_switch_to_next_inplace(zero)
        evaluator.add_inplace(x, zero)
        x.save("result")

    def decrypt(self, file):
        decryptor = self.api.Decryptor(self.context, self.load("SecretKey", "secret"))
        plain = self.filled("Plaintext", decryptor.decrypt, self.load("Ciphertext", file))
        return np.array(self.encoder.decode_complex(plain))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def vulkhe():
    return Vulkhe()


@pytest.fixture
def peers():
    return {"seal-python": Peer(seal), "tenseal": Peer(sealapi)}


@pytest.fixture
def values():
    return np.random.default_rng(1).uniform(-1, 1, DEGREE // 2)
