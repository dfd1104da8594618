"""Times Microsoft SEAL and vulkhe's CPU back end in turn on the same parameters, and prints the ratios.

Run it through scripts/compare-seal. Each round starts a fresh process for each library. A time is the
median over the rounds of each round's median; a ratio is SEAL's time over vulkhe's.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import seal

SETS = [(32768, "60,50,50,50,50,50,50,50,60"), (8192, "60,40,40,60")]
THREADS = [1, 2]
PARTS = ["routines", "client"]
SAMPLING_SECONDS = 0.1
Times = dict[str, float]


def median_us(run: Callable[[], object]) -> float:
    run()
    samples: list[float] = []
    while len(samples) < 5 or sum(samples) < SAMPLING_SECONDS:
        start = time.perf_counter()
        run()
        samples.append(time.perf_counter() - start)
    return statistics.median(samples) * 1e6


def seal_rows(degree: int, bits: list[int]) -> list[dict]:
    """The work of `vulkhe-bench routines` and `client`, in SEAL's fastest form: in place where it can be."""
    parms = seal.EncryptionParameters(seal.scheme_type.ckks)
    parms.set_poly_modulus_degree(degree)
    parms.set_coeff_modulus(seal.CoeffModulus.Create(degree, bits))
    context = seal.SEALContext(parms, True, seal.sec_level_type.none)
    keygen, encoder, e = seal.KeyGenerator(context), seal.CKKSEncoder(context), seal.Evaluator(context)
    relin, galois = keygen.create_relin_keys(), seal.GaloisKeys()
    keygen.create_galois_keys([1], galois)
    encryptor = seal.Encryptor(context, keygen.create_public_key())
    decryptor = seal.Decryptor(context, keygen.secret_key())
    values, scale = np.random.default_rng(0).uniform(-1, 1, degree // 2), 2.0 ** bits[1]
    plain = encoder.encode(values, scale)
    x, y = encryptor.encrypt(plain), encryptor.encrypt(plain)

    def finish(product: seal.Ciphertext, rescale: bool = True) -> seal.Ciphertext:
        e.relinearize_inplace(product, relin)
        if rescale:
            e.rescale_to_next_inplace(product)
        return product

    z = encryptor.encrypt(encoder.encode(values, finish(e.multiply(x, y)).scale()))
    decrypted = decryptor.decrypt(x)
    runs: dict[str, Callable[[], object]] = {
        "MulLin": lambda: finish(e.multiply(x, y), rescale=False),
        "MulLinRS": lambda: finish(e.multiply(x, y)),
        "SqrLinRS": lambda: finish(e.square(x)),
        "MulLinRSModSwAdd": lambda: e.add_inplace(finish(e.multiply(x, y)), e.mod_switch_to_next(z)),
        "Rotate": lambda: e.rotate_vector(x, 1, galois),
        "Encode": lambda: encoder.encode(values, scale),
        "Encrypt": lambda: encryptor.encrypt(plain),
        "Decrypt": lambda: decryptor.decrypt(x),
        "Decode": lambda: encoder.decode(decrypted),
    }
    return [{"name": name, "median_us": median_us(run)} for name, run in runs.items()]


def measure(command: list[str]) -> tuple[Times, float]:
    """A command's times by name, and its peak resident MiB."""
    # GNU time starts the command from a small process; a child of this one would inherit its peak.
    result = subprocess.run(["time", "-f", "%M", *command], capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(result.stderr)
    kibibytes = int(result.stderr.split()[-1])
    return {row["name"]: row["median_us"] for row in json.loads(result.stdout)}, kibibytes / 1024


def compare(bench: str, degree: int, primes: str, rounds: int, sets: list[str]) -> None:
    shape = ["--degree", str(degree), "--primes", primes]
    ours = [*shape, "--device", "cpu", "--json", "--milliseconds", str(int(SAMPLING_SECONDS * 1000))]
    sides = [(name, threads) for name in sets for threads in THREADS]
    commands = [[[sys.executable, __file__, "--only-seal", *shape]]] + [
        [["env", f"VULKHE_SIMD={name}", bench, part, *ours, f"--threads={threads}"] for part in PARTS]
        for name, threads in sides
    ]
    samples: list[list[Times]] = [[] for _ in commands]
    peaks = [0.0] * len(commands)
    for _ in range(rounds):
        for side, parts in enumerate(commands):
            results = [measure(command) for command in parts]
            times = {name: median for part, _ in results for name, median in part.items()}
            samples[side].append(times | {"Decrypt+Decode": times["Decrypt"] + times["Decode"]})
            peaks[side] = max(peaks[side], *(peak for _, peak in results))
    # The interpreter and its modules are not SEAL's doing.
    peaks[0] -= measure([sys.executable, "-c", "import json, numpy.random, seal; print('[]')"])[1]

    print(f"\nN = {degree}, primes {primes}; times in ms, by instruction set and threads")
    print(f"{'':18}{'SEAL':>9}" + "".join(f"{f'{name} × {count}':>14}{'ratio':>7}" for name, count in sides))
    for name in samples[0][0]:
        theirs, *others = (statistics.median(times[name] for times in side) / 1e3 for side in samples)
        print(f"{name:18}{theirs:9.3f}" + "".join(f"{other:14.3f}{theirs / other:7.2f}" for other in others))
    print(
        f"{'Peak MiB':18}{peaks[0]:9.0f}"
        + "".join(f"{peak:14.0f}{peaks[0] / peak:7.2f}" for peak in peaks[1:])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", default="target/release/vulkhe-bench")
    parser.add_argument("--degree", type=int)
    parser.add_argument("--primes", help="sizes such as 60,40,40,60; needed with --degree")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--simd", default="auto", help="values of VULKHE_SIMD, such as auto,avx2")
    parser.add_argument("--only-seal", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if (args.degree is None) != (args.primes is None) or args.rounds < 1:
        parser.error("give both --degree and --primes, or neither, and at least one round")
    if args.only_seal:
        print(json.dumps(seal_rows(args.degree, [int(size) for size in args.primes.split(",")])))
        return
    for degree, primes in [(args.degree, args.primes)] if args.degree else SETS:
        compare(args.bench, degree, primes, args.rounds, args.simd.split(","))


if __name__ == "__main__":
    main()
