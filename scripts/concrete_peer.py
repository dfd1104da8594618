"""Concrete ML's side of compare_trees.py, in an environment of its own.

It reads its data from the file that it is given, and prints a line of JSON when it is ready. Then it times
one encrypted record for each line that it reads.
"""

import json
import sys
import time

import numpy as np
from concrete.ml.sklearn import XGBClassifier

data = np.load(sys.argv[1])
model = XGBClassifier(n_bits=6, n_estimators=int(data["trees"]), max_depth=int(data["depth"]), n_jobs=1)
circuit = model.fit(data["features"], data["labels"]).compile(data["features"])
circuit.keygen()
ready = {
    "probabilities": model.predict_proba(data["held_out"]).tolist(),
    "key_bytes": circuit.size_of_bootstrap_keys + circuit.size_of_keyswitch_keys,
}
print(json.dumps(ready), flush=True)
for line in sys.stdin:
    start = time.perf_counter()
    model.predict_proba(data["held_out"][int(line)][None], fhe="execute")
    print(time.perf_counter() - start, flush=True)
