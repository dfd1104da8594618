"""The server against its own OpenAPI document, with schemathesis."""

import subprocess
import sys
from pathlib import Path

import pytest
from serving import SAMPLES, TOKENS, Process, call, keyed_client, program, results_of, submit, token_file

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("has_real_names", [False, True])
def test_every_answer_is_as_the_document_says(tmp_path, has_real_names):
    program().save(tmp_path / "score.vkhp")
    with Process(tmp_path, f"--tokens={token_file(tmp_path)}", "--short=0") as server:
        client = keyed_client(server, tmp_path / "key", token=TOKENS[0])
        job, (key,) = (
            submit(server, client, SAMPLES, TOKENS[0]),
            call(server, "GET", "/keys", token=TOKENS[0])[1],
        )
        results_of(server, client, job, TOKENS[0])
        part = call(server, "GET", f"/models/score/keys/{key}", token=TOKENS[0])[1][0]["name"]
        names = {"model": "score", "job": job.removeprefix("/jobs/"), "key": key, "part": part}
        lines = [f'"path.{name}" = "{own}"' for name, own in names.items() if has_real_names]
        # Bytes at random fit the schema of a file, and are rightly refused as too large or damaged.
        statuses = '["2XX", "400", "404", "409", "413", "422"]'
        checks = f"[checks.positive_data_acceptance]\nexpected-statuses = {statuses}"
        checks += '\n[checks.negative_data_rejection]\nexpected-statuses = ["4XX"]'
        (tmp_path / "schemathesis.toml").write_text("\n".join([checks, "[parameters]", *lines]))
        words = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{server.url}/openapi.json",
            "--checks=all",
        ]
        words += ["--seed=1", "--max-examples=30", f"--header=Authorization: Bearer {TOKENS[0]}"]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    print(done.stdout, done.stderr)
    assert done.returncode == 0 and "passed" in done.stdout
