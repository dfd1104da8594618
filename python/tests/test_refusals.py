"""A record is refused alone, with its reason at hand."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, parties, refusal, toy, uniform
from sklearn import datasets, linear_model, neural_network, pipeline, preprocessing

TABLE = pd.DataFrame(uniform(40, 2), columns=["dose", "age"])
PROGRAM = toy(lambda row: (row.dose + row.age, row.dose > 0.5), TABLE)
RECORDS = pd.DataFrame({"dose": [0, 99, 0.75, 0.5, None, 0.25], "age": [1, 0, "n/a", 0, 0, 0.5]})


def test_every_call_can_give_nan_and_the_reasons():
    client, server = parties(PROGRAM)
    request, early = client.encrypt(RECORDS, on_refusal="nan", return_reasons=True)
    assert list(early) == [1, 2, 4] and "99" in early[1] and "text 'n/a'" in early[2] and len(request) == 6
    reply = pickle.loads(pickle.dumps(server.run(request)))
    options = {"on_refusal": "nan", "return_reasons": True}
    for (sums, steps), reasons in [client.decrypt(reply, **options), PROGRAM.simulate(RECORDS, **options)]:
        assert list(reasons) == [1, 2, 3, 4] and "tie" in reasons[3] and "age" in reasons[2]
        assert np.isnan(sums[1:5]).all() and np.isnan(steps[1:5]).all()
        assert_within(sums[[0, 5]], [1, 0.75])
    assert client.decrypt(reply, on_refusal="nan")[0].shape == (6,)
    refusal(vulkhe.InputError, lambda: client.decrypt(reply), 'on_refusal="nan"')
    refusal(vulkhe.InputError, lambda: client.encrypt(TABLE, on_refusal="skip"), "'skip'", '"nan"')


def test_an_error_lists_every_bad_row():
    client, server = parties(PROGRAM)
    error = refusal(vulkhe.InputError, lambda: client.encrypt(RECORDS), "3 records", "1 to 2, 4", "n/a")
    for own in [error, pickle.loads(pickle.dumps(error))]:
        assert list(own.records) == list(own.reasons) == [1, 2, 4] and own.records.start == 1
    reply = server.run(client.encrypt([[0.5, 0], [0, 0], [0.5, 1]]))
    assert refusal(vulkhe.ResultError, lambda: client.decrypt(reply), "tie").records == (0, 2)


def test_an_error_blames_the_record_that_spoiled_its_pack():
    program, records = toy(lambda x: np.log(40 - x.sum()), uniform(50, 64)), np.zeros((3, 64))
    client, server = parties(program)
    records[2] = 0.7
    reply = server.run(client.encrypt(records))
    assert not program.plan.isolates_records and "whole pack" in repr(program.plan)
    assert refusal(vulkhe.ResultError, lambda: client.decrypt(reply)).records == range(2, 3)
    assert refusal(vulkhe.ResultError, lambda: program.simulate(records), "at test_").records == range(2, 3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model", [linear_model.LogisticRegression(), neural_network.MLPClassifier((8,), random_state=0)]
)
def test_few_new_patients_are_withheld(model):
    data, labels = datasets.load_breast_cancer(return_X_y=True)
    # The most unusual ones are all new.
    order = np.argsort(abs(preprocessing.scale(data)).max(1) > 9, kind="stable")
    seen, new = order[:400], order[400:]
    fitted = pipeline.make_pipeline(preprocessing.StandardScaler(), model).fit(data[seen], labels[seen])
    client, server = parties(toy(fitted, data[seen], insecure_degree=512))
    found = client.decrypt(server.run(client.encrypt(data[new], on_refusal="nan")), on_refusal="nan")
    kept = ~np.isnan(found).any(1)
    assert kept.sum() >= len(new) - 10
    assert_within(found[kept], fitted.predict_proba(data[new][kept]))


def test_a_reply_to_another_request_is_refused():
    client, server = parties(PROGRAM)
    old, new = (client.encrypt(uniform(200, 2)) for _ in range(2))
    assert len(client.decrypt(server.run(new), request=new)[0]) == 200
    refusal(vulkhe.MismatchError, lambda: client.decrypt(server.run(old), request=new), "this request")
    parts = [server.run(new.split()[0]), server.run(old.split()[1])]
    refusal(vulkhe.MismatchError, lambda: vulkhe.Reply.join(parts), "another request")


def test_a_client_limits_the_keys_that_it_makes(tmp_path):
    size = PROGRAM.interface.key_bytes
    assert len(vulkhe.Client(PROGRAM.interface, key_limit=size).evaluation_keys().to_bytes()) < size
    vulkhe.Client(PROGRAM.interface).save_secret(tmp_path / "secret")
    loaded = vulkhe.Client.load_secret(PROGRAM.interface, tmp_path / "secret", key_limit=size - 1)
    refusal(vulkhe.InputError, loaded.evaluation_keys, "key_limit=")


def test_errors_name_pythons_options():
    secret = vulkhe.SecretKey(vulkhe.Parameters(64, [50, 40, 50], security=None))
    bare, keyed = (
        vulkhe.Evaluator(secret.parameters, *keys, device="cpu").manage(secret.encrypt(1))
        for keys in [(), [secret.relin_key()]]
    )
    for call, remedy in [
        (lambda: vulkhe.Parameters(1024, [60, 60]), "`security=None`"),
        (lambda: vulkhe.Parameters.for_needs(1, 7, max_value=1e9), "`error_gain`"),
        (lambda: (bare * bare).download(), "`SecretKey.relin_key` and pass it to `Evaluator`"),
        (lambda: bare.rotate(1).download(), "`SecretKey.galois_keys([1])`"),
        (lambda: bare.conjugate().download(), "conjugation=True"),
        (lambda: (keyed**8).download(), "`Parameters.for_needs`"),
        (lambda: bare.bootstrap().download(), "`Parameters.for_bootstrapping`"),
        (lambda: (bare - bare).download(), "encryption of zero"),
        (lambda: toy(vulkhe.smooth(np.floor), uniform(9)), "`np.where`"),
    ]:
        assert not re.search(r"::|`with_|&\[", str(refusal(vulkhe.Error, call, remedy)))
    assert vulkhe.Parameters.for_needs(1, 7, max_value=1e9, error_gain=1).degree >= 4096


def test_warnings_name_pythons_options_too(caplog):
    secret = vulkhe.SecretKey(vulkhe.Parameters(64, [50, 30, 30, 50], security=None))
    value = vulkhe.Evaluator(secret.parameters, secret.relin_key(), device="cpu").manage(secret.encrypt(1))
    value.apply(vulkhe.Polynomial([0, 1, 1e-12])).download()
    assert "`Polynomial(..., interval=(low, high))`" in caplog.text
