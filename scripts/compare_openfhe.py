"""Times OpenFHE and vulkhe in turn, with the same threads, and prints the ratios.

Run it through scripts/compare-openfhe. Each round starts a fresh process for each library and preset.
A figure is the median over the rounds; a ratio is OpenFHE's time over vulkhe's. OpenFHE refreshes 32768
slots at N = 65536 under sparse-secret encapsulation, and leaves 13 levels. Its product has the 24 primes
and 4 digits of `vulkhe-bench hybrid`.
"""

import argparse
import json
import math
import os
import random
import resource
import statistics
import subprocess
import sys
import time

import openfhe

SLOTS, LEVELS_LEFT, LEVEL_BUDGET = 32768, 13, [4, 3]
TIMED_RUNS, PRODUCT_RUNS = 3, 7
Row = dict[str, float]


def openfhe_context(**settings: object) -> openfhe.CryptoContext:
    description = openfhe.CCParamsCKKSRNS()
    # Its own table of security would double the degree.
    settings |= {
        "RingDim": 2 * SLOTS,
        "SecurityLevel": openfhe.SecurityLevel.HEStd_NotSet,
        "ScalingModSize": 50,
    }
    for name, value in settings.items():
        getattr(description, f"Set{name}")(value)
    context = openfhe.GenCryptoContext(description)
    for feature in ["PKE", "KEYSWITCH", "LEVELEDSHE", "ADVANCEDSHE", "FHE"]:
        context.Enable(getattr(openfhe, feature))
    return context


def openfhe_product() -> Row:
    context = openfhe_context(
        ScalingTechnique=openfhe.ScalingTechnique.FIXEDMANUAL,
        MultiplicativeDepth=23,
        FirstModSize=60,
        NumLargeDigits=4,
    )
    pair = context.KeyGen()
    context.EvalMultKeyGen(pair.secretKey)
    values = [2 * random.random() - 1 for _ in range(SLOTS)]
    x, y = (context.Encrypt(pair.publicKey, context.MakeCKKSPackedPlaintext(values)) for _ in range(2))
    seconds = []
    for _ in range(1 + PRODUCT_RUNS):
        start = time.perf_counter()
        product = context.EvalMult(x, y)
        context.RescaleInPlace(product)
        seconds.append(time.perf_counter() - start)
    found = context.Decrypt(product, pair.secretKey).GetRealPackedValue()
    if max(abs(a - b * b) for a, b in zip(found, values, strict=True)) > 1e-6:
        sys.exit("OpenFHE's product is wrong")
    return {"median_us": 1e6 * statistics.median(seconds[1:])}


def openfhe_bootstrap() -> Row:
    spent = openfhe.CryptoContext.GetBootstrapDepth(LEVEL_BUDGET, openfhe.SecretKeyDist.SPARSE_ENCAPSULATED)
    marks = [time.perf_counter()]
    context = openfhe_context(
        SecretKeyDist=openfhe.SecretKeyDist.SPARSE_ENCAPSULATED,
        ScalingTechnique=openfhe.ScalingTechnique.FLEXIBLEAUTO,
        MultiplicativeDepth=LEVELS_LEFT + spent,
        FirstModSize=55,
        NumLargeDigits=5,
    )
    context.EvalBootstrapSetup(LEVEL_BUDGET, [0, 0], SLOTS)
    pair = context.KeyGen()
    context.EvalMultKeyGen(pair.secretKey)
    context.EvalBootstrapKeyGen(pair.secretKey, SLOTS)
    setup_seconds = time.perf_counter() - marks[0]

    values = [2 * random.random() - 1 for _ in range(SLOTS)]
    last_level = context.MakeCKKSPackedPlaintext(values, 1, LEVELS_LEFT + spent - 1)
    ciphertext = context.Encrypt(pair.publicKey, last_level)
    marks = [time.perf_counter()]
    for _ in range(TIMED_RUNS):
        refreshed = context.EvalBootstrap(ciphertext)
        marks.append(time.perf_counter())
    found = context.Decrypt(refreshed, pair.secretKey).GetRealPackedValue()
    return {
        "median_us": 1e6 * statistics.median(b - a for a, b in zip(marks, marks[1:], strict=False)),
        "setup_us": 1e6 * setup_seconds,
        "mean_bits": -math.log2(statistics.fmean(abs(a - b) for a, b in zip(found, values, strict=True))),
        "levels_left": LEVELS_LEFT,
        "peak_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10,
    }


def measure(command: list[str], threads: int) -> Row:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    rows = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    return next((row for row in rows if row.get("name") == "MulLinRS/hybrid"), rows[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", help="the vulkhe-bench binary; without it, only OpenFHE runs, once")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--presets", default="fast,precise")
    parser.add_argument("--simd", default="auto", help="values of VULKHE_SIMD, such as auto,avx2")
    parser.add_argument("--product", action="store_true")
    arguments = parser.parse_args()
    if arguments.bench is None:
        print(json.dumps([openfhe_product() if arguments.product else openfhe_bootstrap()]))
        return

    commands = {"OpenFHE": [sys.executable, __file__, *(["--product"] if arguments.product else [])]}
    tasks = {
        preset: ["bootstrap", f"--samples={TIMED_RUNS}", f"--preset={preset}"]
        for preset in arguments.presets.split(",")
    }
    if arguments.product:
        tasks = {"product": ["hybrid", f"--samples={PRODUCT_RUNS}", "--milliseconds=0", "--rotations=1"]}
    options = ["--json", "--device=cpu", f"--threads={arguments.threads}"]
    for name, task in tasks.items():
        for simd in arguments.simd.split(","):
            commands[f"{name}, {simd}"] = ["env", f"VULKHE_SIMD={simd}", arguments.bench, *task, *options]
    rounds = [
        {name: measure(command, arguments.threads) for name, command in commands.items()}
        for _ in range(arguments.rounds)
    ]

    def median(name: str, field: str) -> float:
        return statistics.median(rows[name][field] for rows in rounds)

    if arguments.product:
        for name in commands:
            time_us = median(name, "median_us")
            print(f"{name:20}{time_us / 1e3:9.1f} ms{median('OpenFHE', 'median_us') / time_us:7.2f}")
        return
    print(f"{'':20}  time, s  ratio  set-up, s  ratio  mean bits  levels  peak, GiB")
    for name in commands:
        line = f"{name:20}"
        for field, width in [("median_us", 9), ("setup_us", 11)]:
            line += f"{median(name, field) / 1e6:{width}.2f}"
            line += f"{median('OpenFHE', field) / median(name, field):7.2f}"
        line += f"{median(name, 'mean_bits'):11.1f}{median(name, 'levels_left'):8.0f}"
        print(f"{line}{median(name, 'peak_bytes') / 2**30:11.2f}")


if __name__ == "__main__":
    main()
