"""One side makes keys and encrypts, the other evaluates, and the first decrypts."""

from pathlib import Path

import numpy as np
import pytest
import seal
import tenseal
from conftest import BITS, DEGREE, SCALE

# seal-python is built without compression. TenSEAL's SEAL reads all three modes and writes zstd.
READABLE = [("seal-python", "none"), ("tenseal", "none"), ("tenseal", "zlib"), ("tenseal", "zstd")]
# Just above 2^64 / 17, so that about one random word in 17 must be drawn again.
OFTEN_REJECTING_PRIMES = [1085102592571359233, 1085102592571539457, 1085102592571932673]
OWN_MINOR = {"seal-python": 4, "tenseal": 3}
KINDS = {"parms": "parms", "plain": "plain", "x": "cipher", "y": "cipher"} | {
    key: key for key in ["secret", "public", "relin", "galois"]
}


def assert_close(found, expected, tolerance=1e-5):
    assert len(found) == len(expected) and np.abs(np.asarray(found) - expected).max() < tolerance


def flags(compression, seeded):
    return ["--compression", compression] + ["--seeded"] * seeded


@pytest.mark.parametrize("own_version", [False, True])
@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize(("name", "compression"), READABLE)
def test_our_client_with_their_server(vulkhe, peers, values, name, compression, seeded, own_version):
    version = ["--minor", OWN_MINOR[name]] * own_version
    vulkhe("client", DEGREE, *BITS, *flags(compression, seeded), *version, values=values)
    assert (Path("y").stat().st_size < 0.6 * Path("x").stat().st_size) == seeded
    peer = peers[name].open()
    peer.server()
    assert_close(vulkhe("decrypt", "result"), np.roll(values**2, -3))
    assert_close(peer.decrypt("y"), values)


@pytest.mark.parametrize("device", ["cpu", "vulkan"])
@pytest.mark.parametrize(
    ("name", "compression", "seeded"), [(*pair, False) for pair in READABLE] + [("tenseal", "zstd", True)]
)
def test_their_client_with_our_server(vulkhe, peers, values, monkeypatch, name, compression, seeded, device):
    peer = peers[name].create()
    peer.client(values, seeded)
    assert (Path("y").stat().st_size < 0.6 * Path("x").stat().st_size) == seeded
    monkeypatch.setenv("VULKHE_DEVICE", device)
    vulkhe("server", "--compression", compression)
    assert_close(peer.decrypt("result"), np.roll(values**2, -3))


# Neither peer writes SHAKE-256 seeds, but both expand them.
@pytest.mark.parametrize("generator", [1, 2])
def test_seeds_of_both_generators_expand_as_in_seal(vulkhe, peers, values, generator):
    parms = peers["seal-python"].new_parameters()
    parms.set_poly_modulus_degree(DEGREE)
    parms.set_coeff_modulus([seal.Modulus(prime) for prime in OFTEN_REJECTING_PRIMES])
    parms.save("parms")
    peer = peers["seal-python"].open()
    peer.client(values)
    vulkhe("encrypt", "--seeded")
    seeded = bytearray(Path("y").read_bytes())
    seeded[-65] = generator
    Path("y").write_bytes(seeded)
    vulkhe("copy", "cipher", "y", "expanded", "--minor", 4)
    assert Path("expanded").read_bytes() == peer.load("Ciphertext", "y").to_string()


def test_files_come_back_byte_for_byte_through_every_form_and_in_streams(vulkhe, peers, values):
    peers["seal-python"].create().client(values)
    for file, kind in KINDS.items():
        original = Path(file).read_bytes() * 2
        Path("copy").write_bytes(original)
        for step in [["--compression", "zlib"], ["--compression", "zstd", "--minor", 1], ["--minor", 4]]:
            vulkhe("copy", kind, "copy", "copy", *step)
        assert Path("copy").read_bytes() == original, file


def test_version_3_7_is_read(vulkhe, values):
    vulkhe("client", DEGREE, *BITS, values=values)
    older = Path("relin").read_bytes()
    Path("newer").write_bytes(older.replace(b"\x5e\xa1\x10\x03\x06", b"\x5e\xa1\x10\x03\x07"))
    vulkhe("copy", "relin", "newer", "copy")
    assert Path("copy").read_bytes() == older != Path("newer").read_bytes()


def test_default_galois_keys_are_seals_set(vulkhe, peers, values):
    peer = peers["seal-python"].create()
    peer.client(values)
    vulkhe("default-keys")
    ours = peer.load("GaloisKeys", "galois")
    theirs = seal.KeyGenerator(peer.context).create_galois_keys()
    assert all(ours.has_key(element) == theirs.has_key(element) for element in range(1, 2 * DEGREE, 2))
    peer.evaluator.rotate_vector(peer.load("Ciphertext", "x"), -1234, ours).save("rotated")
    assert_close(peer.decrypt("rotated"), np.roll(values, 1234))


# The longer vector takes three chunks, the last of them short.
@pytest.mark.parametrize("length", [5, DEGREE + 100])
@pytest.mark.parametrize("symmetric", [False, True])
def test_tenseal_client_with_our_server(vulkhe, symmetric, length):
    values = np.linspace(-2, 2, length)
    mode = tenseal.ENCRYPTION_TYPE.SYMMETRIC if symmetric else tenseal.ENCRYPTION_TYPE.ASYMMETRIC
    context = tenseal.context(tenseal.SCHEME_TYPE.CKKS, DEGREE, -1, BITS, encryption_type=mode)
    context.global_scale = SCALE
    context.generate_galois_keys()
    Path("public").write_bytes(context.serialize())
    Path("private").write_bytes(context.serialize(save_secret_key=True))
    Path("x").write_bytes(tenseal.ckks_vector(context, values).serialize())
    vulkhe("tenseal-server", "--compression", "zstd")
    assert_close(tenseal.ckks_vector_from(context, Path("result").read_bytes()).decrypt(), values**2)

    assert_close(vulkhe("tenseal-decrypt", dtype=float), values**2)
    regenerated = tenseal.context_from(Path("regenerated").read_bytes())
    total = tenseal.ckks_vector_from(regenerated, Path("x").read_bytes()).square().sum()
    assert total.decrypt(context.secret_key())[0] == pytest.approx(sum(values**2), rel=1e-5)


@pytest.mark.parametrize(("compression", "seeded"), [("none", False), ("zlib", True), ("zstd", True)])
@pytest.mark.parametrize("symmetric", [False, True])
def test_our_client_with_a_tenseal_server(vulkhe, symmetric, compression, seeded):
    values = np.linspace(-2, 2, 7)
    vulkhe("tenseal-client", *["--symmetric"] * symmetric, *flags(compression, seeded), values=values)
    context = tenseal.context_from(Path("public").read_bytes())
    assert context.is_public() and context.global_scale == SCALE and context.auto_rescale
    x = tenseal.ckks_vector_from(context, Path("x").read_bytes())
    # TenSEAL's matrix product relies on a short vector being repeated across the slots. It also
    # encrypts, which a symmetric context cannot do without its secret.
    matrix = np.ones((7, 1)) if symmetric else np.arange(21).reshape(7, 3) / 10
    result = (x * x).sum() if symmetric else (x * x).matmul(matrix.tolist())
    Path("result").write_bytes(result.serialize())
    assert_close(vulkhe("tenseal-decrypt", dtype=float), values**2 @ matrix, 1e-3)

    private = tenseal.context_from(Path("private").read_bytes())
    assert private.is_private() and private.has_relin_keys() and private.has_galois_keys()
    assert_close(tenseal.ckks_vector_from(private, Path("x").read_bytes()).decrypt(), values)


# TenSEAL#307. The first two have the very fields of a vector.
@pytest.mark.parametrize(
    ("shape", "batch"), [((2, 1), False), ((3, 1), True), ((2, 3), False), ((3, 2, 2), True), ((5,), True)]
)
def test_tenseal_tensors_are_read_and_written_and_are_not_vectors(vulkhe, shape, batch):
    values = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    context = tenseal.context(tenseal.SCHEME_TYPE.CKKS, DEGREE, -1, BITS)
    context.global_scale = SCALE
    Path("private").write_bytes(context.serialize(save_secret_key=True))
    x = tenseal.ckks_tensor(context, values.tolist(), batch=batch)
    for name in ["x", "result"]:
        Path(name).write_bytes(x.serialize())
    assert "is a TenSEAL tensor" in vulkhe.refusal("tenseal-decrypt")

    # TenSEAL encrypts only the first row of a batch of shape (3, 1), so its own decryption is the reference.
    values = np.array(x.decrypt().raw)
    assert_close(vulkhe("tenseal-tensor", dtype=float), values)
    product = (tenseal.ckks_tensor_from(context, Path("result").read_bytes()) * x).decrypt()
    assert tuple(product.shape) == shape
    assert_close(product.raw, 2 * values**2, 1e-3)
