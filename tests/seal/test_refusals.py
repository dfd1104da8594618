"""Other schemes' real files, and hostile files under a memory cap."""

import os
import resource
import struct
import zlib
from pathlib import Path

import pytest
import seal
from conftest import BITS, DEGREE

MEMORY_CAP = 512 << 20


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    # Processor time, which a busy machine does not stretch; it stops a reader that inflates everything.
    resource.setrlimit(resource.RLIMIT_CPU, (1, 1))


def capped_refusal(vulkhe, kind, contents):
    Path("hostile").write_bytes(contents)
    # Threads reserve address space, so their number must not depend on the machine.
    environment = os.environ | {"RAYON_NUM_THREADS": "2"}
    return vulkhe.refusal("copy", kind, "hostile", "out", preexec_fn=capped, env=environment)


def stored(body, compression):
    return b"\x5e\xa1\x10\x03\x06" + struct.pack("<BHQ", compression, 0, 16 + len(body)) + body


def zstd_frame(parts):
    """Bytes become raw blocks and counts become runs of zeros, with a window of 128 KiB."""
    blocks = []
    for part in parts:
        if isinstance(part, bytes):
            blocks.append((len(part) << 3).to_bytes(3, "little") + part)
        else:
            runs = [min(1 << 17, part - start) for start in range(0, part, 1 << 17)]
            blocks += [(run << 3 | 2).to_bytes(3, "little") + b"\0" for run in runs]
    return b"\x28\xb5\x2f\xfd\x00\x38" + b"".join(blocks) + b"\x01\0\0"


@pytest.fixture
def files(vulkhe, values):
    vulkhe("client", DEGREE, *BITS, values=values)
    return {name: Path(name).read_bytes() for name in ["parms", "x", "secret", "galois", "relin"]}


# Each count and length in turn: the offsets are those of a version 3.6 file.
@pytest.mark.parametrize(
    ("kind", "file", "offset"),
    [("cipher", "x", offset) for offset in [8, 49, 57, 65, 89, 97]]
    + [("parms", "parms", offset) for offset in [8, 17, 25]]
    + [("secret", "secret", offset) for offset in [48, 80]]
    + [("galois", "galois", offset) for offset in [48, 56]],
)
def test_a_claim_of_two_to_the_60_is_refused(vulkhe, files, kind, file, offset):
    forged = bytearray(files[file])
    struct.pack_into("<Q", forged, offset, 1 << 60)
    assert str(1 << 60) in capped_refusal(vulkhe, kind, forged)


def test_a_ciphertext_followed_by_gigabytes_of_zeros_is_refused(vulkhe, files):
    heading, words = files["x"][16:105], len(files["x"]) - 105
    bomb = stored(zstd_frame([heading, words + (64 << 30)]), 2)
    assert "longer than its contents" in capped_refusal(vulkhe, "cipher", bomb)

    deflate = zlib.compressobj()
    start = deflate.compress(files["x"][16:]) + deflate.flush(zlib.Z_FULL_FLUSH)
    megabyte = deflate.compress(bytes(1 << 20)) + deflate.flush(zlib.Z_FULL_FLUSH)
    assert "longer than its contents" in capped_refusal(vulkhe, "cipher", stored(start + megabyte * 2048, 1))


def test_a_well_formed_set_of_thousands_of_zero_keys_is_refused(vulkhe, files):
    digits, words = len(BITS) - 1, 2 * len(BITS) * DEGREE * 8
    key = [struct.pack("<Q", digits)] + [files["relin"][64 : 64 + 105], words] * digits
    bomb = stored(zstd_frame([files["galois"][16:56], *key * DEGREE]), 2)
    assert DEGREE * digits * words > 10 << 30
    assert "real keys and ciphertexts cannot" in capped_refusal(vulkhe, "galois", bomb)


@pytest.mark.parametrize("scheme", ["bfv", "bgv"])
def test_other_schemes_are_named(vulkhe, peers, files, scheme):
    parms = peers["seal-python"].new_parameters(scheme)
    parms.set_poly_modulus_degree(DEGREE)
    parms.set_coeff_modulus(seal.CoeffModulus.Create(DEGREE, BITS))
    parms.set_plain_modulus(65537)
    parms.save("other")
    assert scheme.upper() in vulkhe.refusal("copy", "parms", "other", "out")

    context, plain = seal.SEALContext(parms), seal.Plaintext("1x^2 + 3")
    plain.save("other")
    assert scheme.upper() in vulkhe.refusal("copy", "plain", "other", "out")
    seal.Encryptor(context, seal.KeyGenerator(context).create_public_key()).encrypt(plain).save("other")
    # A BGV ciphertext differs from ours only by its parameters.
    expected = {"bfv": "BFV", "bgv": "other parameters"}[scheme]
    assert expected in vulkhe.refusal("copy", "cipher", "other", "out")
