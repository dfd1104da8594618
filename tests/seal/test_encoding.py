"""Encoding and fresh noise against SEAL's."""

from pathlib import Path

import numpy as np
import pytest
from conftest import SCALE


def random_slots(count, seed=2):
    return np.random.default_rng(seed).uniform(-1, 1, 2 * count).view(complex)


def coefficients(peer, plain):
    """The first prime and the coefficients modulo it, by SEAL's own inverse transform."""
    # Only ciphertexts can be transformed, so the plaintext is added to one and told apart afterwards.
    carrier = peer.evaluator.mod_switch_to(peer.load("Ciphertext", "x"), plain.parms_id())
    carrier.scale(plain.scale())
    rows = []
    for ciphertext in [peer.evaluator.add_plain(carrier, plain), carrier]:
        words = np.frombuffer(peer.evaluator.transform_from_ntt(ciphertext).to_string()[113:], dtype=np.int64)
        rows.append(words[: carrier.poly_modulus_degree()])
    prime = peer.context.first_context_data().parms().coeff_modulus()[0].value()
    return prime, rows[0] - rows[1]


# At the larger scales a coefficient has more bits than an f64, so any other order of operations shows.
@pytest.mark.parametrize(
    ("degree", "bits", "log_scale", "count"),
    [
        (4096, [40, 29, 40], 25, 2048),
        (8192, [60, 40, 40, 60], 40, 100),
        (8192, [60, 40, 40, 60], 100, 4096),
        (32768, [60, 50, 50, 60], 50, 16384),
        (32768, [60, 50, 50, 60], 70, 16384),
    ],
)
def test_coefficients_are_within_one_unit_of_seals(vulkhe, peers, degree, bits, log_scale, count):
    peer, slots, scale = peers["seal-python"].create(degree, bits), random_slots(count), 2.0**log_scale
    peer.client([1.0])
    vulkhe("encode", scale, len(bits) - 2, values=slots)
    theirs = peer.encoder.encode_complex(slots, scale)
    prime, ours = coefficients(peer, peer.load("Plaintext", "plain"))
    distance = np.abs((ours - coefficients(peer, theirs)[1] + prime // 2) % prime - prime // 2)
    print(f"largest difference: {distance.max()}")
    assert distance.max() <= 1 and np.any(ours != 0)

    theirs.save("plain")
    assert np.abs(vulkhe("decode") - peer.encoder.decode_complex(theirs)).max() < 1e-13


@pytest.mark.parametrize("value", [0.3, -7.0, 1e12, 0.5 - 2j])
def test_scalars_are_seals(vulkhe, peers, value):
    peer = peers["seal-python"].create()
    vulkhe("encode", SCALE, 1, "--minor", 4, values=[complex(value)])
    encode = peer.encoder.encode_complex if isinstance(value, complex) else peer.encoder.encode
    assert Path("plain").read_bytes() == peer.evaluator.mod_switch_to_next(encode(value, SCALE)).to_bytes()


@pytest.mark.parametrize("level", [0, 2])
def test_fresh_precision_is_within_half_a_bit_of_seals(vulkhe, peers, values, level):
    peer = peers["seal-python"].create()
    peer.client(values)

    def bits(file):
        return -np.log2(np.sqrt(np.mean(np.abs(peer.decrypt(file) - values) ** 2)))

    theirs = [bits("x"), bits("y")]
    vulkhe("encode", SCALE, level, values=values.astype(complex))
    vulkhe("encrypt")
    ours = [bits("x"), bits("y")]
    print(f"bits with the public and secret key: SEAL {theirs}, vulkhe {ours}")
    # Too little noise would be a fault as well.
    assert ours == pytest.approx(theirs, abs=0.5)
