"""Times OpenFHE's bootstrapping and vulkhe's in turn, with the same threads, and prints the ratios.

Run it through scripts/compare-openfhe. Each round starts a fresh process for each library and preset.
A figure is the median over the rounds; a ratio is OpenFHE's time over vulkhe's. OpenFHE refreshes 32768
slots at N = 65536 under sparse-secret encapsulation, and leaves 13 levels.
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
TIMED_RUNS = 3
Row = dict[str, float]


def openfhe_context(depth: int) -> openfhe.CryptoContext:
    description = openfhe.CCParamsCKKSRNS()
    settings = {
        "RingDim": 2 * SLOTS,
        # Its own table would double the degree.
        "SecurityLevel": openfhe.SecurityLevel.HEStd_NotSet,
        "SecretKeyDist": openfhe.SecretKeyDist.SPARSE_ENCAPSULATED,
        "ScalingTechnique": openfhe.ScalingTechnique.FLEXIBLEAUTO,
        "MultiplicativeDepth": depth,
        "FirstModSize": 55,
        "ScalingModSize": 50,
        "NumLargeDigits": 5,
    }
    for name, value in settings.items():
        getattr(description, f"Set{name}")(value)
    context = openfhe.GenCryptoContext(description)
    for feature in ["PKE", "KEYSWITCH", "LEVELEDSHE", "ADVANCEDSHE", "FHE"]:
        context.Enable(getattr(openfhe, feature))
    return context


def openfhe_row() -> Row:
    spent = openfhe.CryptoContext.GetBootstrapDepth(LEVEL_BUDGET, openfhe.SecretKeyDist.SPARSE_ENCAPSULATED)
    marks = [time.perf_counter()]
    context = openfhe_context(LEVELS_LEFT + spent)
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


def first_row(command: list[str], threads: int) -> Row:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", help="the vulkhe-bench binary; without it, only OpenFHE runs, once")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--presets", default="fast,precise")
    arguments = parser.parse_args()
    if arguments.bench is None:
        print(json.dumps([openfhe_row()]))
        return

    ours = [arguments.bench, "bootstrap", "--json", "--device=cpu", f"--threads={arguments.threads}"]
    commands = {"OpenFHE": [sys.executable, __file__]}
    for preset in arguments.presets.split(","):
        commands[preset] = [*ours, f"--samples={TIMED_RUNS}", f"--preset={preset}"]
    rounds = [
        {name: first_row(command, arguments.threads) for name, command in commands.items()}
        for _ in range(arguments.rounds)
    ]

    def median(name: str, field: str) -> float:
        return statistics.median(rows[name][field] for rows in rounds)

    print("          time, s  ratio  set-up, s  ratio  mean bits  levels  peak, GiB")
    for name in commands:
        line = f"{name:8}"
        for field, width in [("median_us", 9), ("setup_us", 11)]:
            line += f"{median(name, field) / 1e6:{width}.2f}"
            line += f"{median('OpenFHE', field) / median(name, field):7.2f}"
        line += f"{median(name, 'mean_bits'):11.1f}{median(name, 'levels_left'):8.0f}"
        print(f"{line}{median(name, 'peak_bytes') / 2**30:11.2f}")


if __name__ == "__main__":
    main()
