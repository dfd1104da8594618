import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import seal
import tenseal
import vulkhe
from conftest import assert_within, refusal, uniform

PARAMETERS = vulkhe.Parameters(64, [60, 40, 40, 40, 40, 40, 60], security=None)
SECRET = vulkhe.SecretKey(PARAMETERS)
VALUES = uniform(32)


def decrypted(value, secret=SECRET):
    return secret.decrypt(value.download()).decode()


@pytest.mark.parametrize("device", ["cpu", "vulkan"])
def test_managed_arithmetic(device):
    evaluator = vulkhe.Evaluator(
        PARAMETERS, SECRET.relin_key(), SECRET.galois_keys(), device=device, cross_check=True
    )
    x, v = evaluator.manage(SECRET.public_key().encrypt(VALUES)), VALUES
    assert ("CPU" in evaluator.device) == (device == "cpu") and x.level == 5
    assert_within(
        decrypted(v * x**3 - (2 - x) / 4 + -x.rotate(3) * x + 1),
        v**4 - (2 - v) / 4 - np.roll(v, -3) * v + 1,
        1e-6,
    )
    assert_within(SECRET.decrypt((x * 1j).conjugate().download()).decode_complex().imag, -v, 1e-6)
    assert_within(decrypted(x.inner_product(x, 8))[0], v[:8] @ v[:8], 1e-6)
    assert_within(
        decrypted(evaluator.manage([SECRET.encrypt(2.0), SECRET.encrypt(v)]).sum_items()), v + 2, 1e-6
    )
    assert_within(decrypted(pickle.loads(pickle.dumps(x * x))), v * v, 1e-6)


def test_circuits():
    entries = uniform(3, 5)
    circuits = [vulkhe.Matrix(PARAMETERS, entries), vulkhe.Polynomial.fit(np.tanh, (-3, 3), 7, first=3)]
    matrix, tanh = pickle.loads(pickle.dumps(circuits))
    evaluator = vulkhe.Evaluator(
        PARAMETERS, SECRET.relin_key(), SECRET.galois_keys(matrix.rotation_steps), device="cpu"
    )
    x = evaluator.manage(SECRET.encrypt(VALUES[:5]))
    assert_within(decrypted(x.apply(matrix).apply(tanh))[:4], [*np.tanh(entries @ VALUES[:5]), 0], 0.03)
    assert_within(decrypted(x.apply(vulkhe.Polynomial([1, 0, 2])))[:5], 1 + 2 * VALUES[:5] ** 2, 1e-6)
    assert (matrix.depth, tanh.depth, vulkhe.SlotSum(4).depth) == (1, 4, 0)


def test_values_refresh_themselves():
    parameters = vulkhe.Parameters.for_bootstrapping("small", 1.0, insecure_degree=64)
    secret = vulkhe.SecretKey(parameters)
    x = vulkhe.Evaluator(
        parameters, pickle.loads(pickle.dumps(secret.bootstrap_keys())), device="cpu"
    ).manage(secret.encrypt(VALUES))
    y, expected = x, VALUES
    for _ in range(12):
        y, expected = y * x * 0.5 + 0.25, expected * VALUES * 0.5 + 0.25
    assert_within(decrypted(y, secret), expected)
    assert y.bootstrap().level == parameters.top_level and parameters.bootstrap_report.levels == 5


def test_misuse_is_a_typed_error():
    x = vulkhe.Evaluator(PARAMETERS, device="cpu").manage(SECRET.encrypt(VALUES))
    other = vulkhe.SecretKey(vulkhe.Parameters.for_needs(1, 10))
    refusal(vulkhe.SchemeError, lambda: x * x * x, "relin")
    refusal(vulkhe.SchemeError, lambda: vulkhe.Parameters(1024, [60, 60]), "128")
    refusal(vulkhe.ResultError, lambda: vulkhe.SecretKey(PARAMETERS).decrypt(x.download()).decode())
    refusal(vulkhe.MismatchError, lambda: other.decrypt(x.download()))
    refusal(vulkhe.InputError, lambda: SECRET.encrypt(np.ones(33)), "33")
    refusal(vulkhe.InputError, lambda: SECRET.encrypt(np.ones((2, 2))), "ravel")
    refusal(vulkhe.InputError, lambda: vulkhe.Evaluator(PARAMETERS, SECRET), "SecretKey")
    refusal(vulkhe.InputError, lambda: vulkhe.Evaluator(PARAMETERS, device="cuda"), "cuda", "vulkan")
    refusal(vulkhe.InputError, lambda: x**-1, "exponent")
    refusal(vulkhe.UnsupportedError, lambda: x / x, "divide")
    refusal(vulkhe.FileError, lambda: vulkhe.Ciphertext.from_bytes(PARAMETERS, b"nonsense" * 9))
    refusal(vulkhe.DeviceError, lambda: vulkhe.Evaluator(PARAMETERS, device=99), "99")


def test_seal_reads_our_files(tmp_path):
    parameters = vulkhe.Parameters(8192, [60, 40, 60])
    secret = vulkhe.SecretKey(parameters)
    parameters.save(tmp_path / "parameters")
    secret.save_secret(tmp_path / "secret")
    secret.encrypt(VALUES).save(tmp_path / "x", seeded=True)
    theirs, key, x = seal.EncryptionParameters(seal.scheme_type.ckks), seal.SecretKey(), seal.Ciphertext()
    theirs.load(str(tmp_path / "parameters"))
    context = seal.SEALContext(theirs)
    key.load(context, str(tmp_path / "secret"))
    x.load(context, str(tmp_path / "x"))
    assert_within(
        seal.CKKSEncoder(context).decode(seal.Decryptor(context, key).decrypt(x))[:32], VALUES, 1e-6
    )
    x.save(str(tmp_path / "back"))
    again = vulkhe.SecretKey.load_secret(vulkhe.Parameters.load(tmp_path / "parameters"), tmp_path / "secret")
    assert_within(
        again.decrypt(vulkhe.Ciphertext.load(parameters, tmp_path / "back")).decode()[:32], VALUES, 1e-6
    )
    assert (tmp_path / "secret").stat().st_mode & 0o077 == 0


def test_a_tenseal_client_can_have_our_server():
    theirs = tenseal.context(tenseal.SCHEME_TYPE.CKKS, 8192, -1, [60, 40, 40, 60])
    theirs.global_scale = 2**40
    context = vulkhe.tenseal.Context.from_bytes(theirs.serialize())
    vector = vulkhe.tenseal.Vector.from_bytes(
        context.parameters, tenseal.ckks_vector(theirs, VALUES).serialize()
    )
    x = vulkhe.Evaluator(context.parameters, context.relin_key, device="cpu").manage(vector.ciphertexts)
    reply = pickle.loads(pickle.dumps(vector.with_ciphertexts((x * x).download_batch())))
    assert_within(np.array(tenseal.ckks_vector_from(theirs, reply.to_bytes()).decrypt()), VALUES**2, 1e-5)

    private = vulkhe.tenseal.Context.from_bytes(theirs.serialize(save_secret_key=True))
    assert not tenseal.context_from(private.to_bytes()).is_private()
    tensor = vulkhe.tenseal.Tensor(private.public_key, [[1, 2], [3, 4]], batch=True)
    back = tenseal.ckks_tensor_from(
        tenseal.context_from(private.to_bytes(save_secret_key=True)), tensor.to_bytes()
    )
    for found in [np.array(back.decrypt().tolist()), tensor.decrypt(private.secret_key)]:
        assert_within(found, [[1, 2], [3, 4]], 1e-5)


@pytest.mark.parametrize(("page", "block"), [("README.md", 0), ("docs/python.md", -1)])
def test_the_programs_in_the_docs_print_what_they_say(page, block, capsys):
    source = re.findall(r"```python\n(.*?)```", Path(page).read_text(), re.DOTALL)[block]
    exec(source, {"vulkhe": vulkhe})
    assert source.endswith("  # " + capsys.readouterr().out)
