"""From a CSV with text and gaps to encrypted scores. It needs pandas, scikit-learn and XGBoost.

    python loans.py [--toy]

The loans are made up. With `--toy`, the ring is small and has no security.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import vulkhe
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBClassifier


def write_loans(path: Path, count: int = 600) -> None:
    random = np.random.default_rng(0)
    income, debt = random.lognormal(10.5, 0.5, count).round(-2), random.uniform(0, 1, count).round(2)
    job = random.choice(["clerk", "nurse", "driver", "farmer"], count)
    risk = 3 * debt - np.log(income) + (job == "driver") + random.normal(0, 0.5, count)
    loans = pd.DataFrame({"income": income, "debt": debt, "job": job})
    loans = loans.mask(random.random(loans.shape) < 0.1)
    loans.assign(defaulted=(risk > np.quantile(risk, 0.7)).astype(int)).to_csv(path, index=False)


with tempfile.TemporaryDirectory() as folder:
    write_loans(Path(folder, "loans.csv"))
    loans = pd.read_csv(Path(folder, "loans.csv"))

# The lender fits a model as usual, and compiles it as it is.
columns = make_column_transformer(
    (SimpleImputer(strategy="median"), ["income", "debt"]), (OneHotEncoder(handle_unknown="ignore"), ["job"])
)
model = make_pipeline(columns, XGBClassifier(n_estimators=20, max_depth=3))
model.fit(loans.drop(columns="defaulted"), loans["defaulted"])
program = vulkhe.compile(model, records=3, insecure_degree=256 if "--toy" in sys.argv else None)
print(program.plan, end="\n\n")

# A client needs only the interface. One applicant has no income on file, and one has a job that the model
# never saw.
applicants = pd.DataFrame(
    {"income": [52_000, None, 18_500], "debt": [0.2, 0.9, 0.55], "job": ["nurse", "driver", "pilot"]}
)
client = vulkhe.Client(program.interface)
server = vulkhe.Server(program, client.evaluation_keys())
scores = client.decrypt(server.run(client.encrypt(applicants)))

print(applicants.assign(risk=scores[:, 1].round(3)))
print(
    f"Encrypted and clear scores differ by at most {abs(scores - model.predict_proba(applicants)).max():.1e}"
)
