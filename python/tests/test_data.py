import decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import vulkhe
from conftest import assert_within, parties, refusal, toy

ROWS = np.array([[1, 2, 3], [4, 0, 1], [0, 1, 1], [5, 5, 0]])
WEIGHTS = np.array([1.0, -2.0, 0.5])
TABLE = pd.DataFrame(ROWS, columns=["age", "dose", "<b>"], index=list("wxyz"))


def runner(program):
    client, server = parties(program)
    return lambda records: client.decrypt(server.run(client.encrypt(records)))


@pytest.fixture(scope="module")
def run():
    return runner(toy(lambda x: x @ WEIGHTS, ROWS))


@pytest.fixture(scope="module")
def run_table():
    return runner(toy(lambda row: row["age"] + row[["dose"]][0] * -2 + row[2] / 2 + 0 * row.dose, TABLE))


@pytest.mark.parametrize(
    "records",
    [
        ROWS.tolist(),
        tuple(map(tuple, ROWS)),
        (ROWS,),
        *(ROWS.astype(kind) for kind in ["u1", "i8", "f2", "f4", ">f8", np.longdouble, object]),
        np.asfortranarray(ROWS, float),
        np.repeat(ROWS[::-1], 2, 1).astype(float)[::-1, ::2],
        np.ma.array(ROWS),
        [[decimal.Decimal(int(value)) for value in row] for row in ROWS],
        scipy.sparse.csr_matrix(ROWS),
        TABLE,
    ],
)
def test_arrays_come_in_any_form(run, records):
    assert_within(run(records), ROWS @ WEIGHTS)


def test_one_record_or_none(run):
    assert_within(run(ROWS[1]), [4.5])
    assert_within(run([True, False, True]), [1.5])
    for nothing in [[], ROWS[:0], TABLE[:0]]:
        assert run(nothing).shape == (0,)
    assert run(ROWS).flags.writeable


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ([[1, 2, 3], [1, 2]], ["rows of one length"]),
        ([[1, 2, 3], [1, "2", 3]], ["[1, 1]", "text '2'"]),
        ([[1, None, 3]], ["[0, 1]", "missing"]),
        ([[1, 2, np.nan]], ["NaN", "record 0", "[2]"]),
        ([[1, 2j, 3]], ["no real float"]),
        ([[1, 2**60 + 1, 3]], ["1152921504606846977"]),
        (np.ma.masked_equal(ROWS, 4), ["[1, 0]", "masked"]),
        ([[1, 2, 99]], ["99", "outside its range"]),
        (ROWS.T, ["[3, 4]", "[3]"]),
        (None, ["missing"]),
        ("1,2,3", ["text"]),
    ],
)
def test_bad_arrays_are_refused_by_place(run, records, words):
    refusal(vulkhe.InputError, lambda: run(records), *words)


def test_columns_are_matched_by_name(run_table):
    shuffled = (
        TABLE[["<b>", "age", "dose"]].assign(note="any text").astype({"age": "Int64", "dose": "category"})
    )
    for records in [shuffled, ROWS, TABLE.to_dict("list")]:
        assert_within(run_table(records), ROWS @ WEIGHTS)
    for record in [shuffled.iloc[1], {"dose": 0, "<b>": 1, "age": 4}]:
        assert_within(run_table(record), [4.5])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.drop(columns="dose"), ["lacks", "dose"]),
        (pd.concat([TABLE, TABLE["age"]], axis=1), ["'age' more than once"]),
        (TABLE.assign(dose=[1, 2, np.nan, 1]), ["row 2 (labelled y)", "'dose'", "missing"]),
        (TABLE.assign(dose=pd.array([1, None, 1, 1], "Int64")), ["row 1", "'dose'", "missing"]),
        (TABLE.assign(age=[1, 2, 3, "n/a"]), ["row 3", "'age'", "text 'n/a'"]),
        (TABLE.assign(age=pd.Timestamp(0)), ["row 0", "'age'"]),
        (TABLE.assign(age=[1, 200, 1, 1]), ["record 1", 'column "age"', "200"]),
    ],
)
def test_bad_tables_are_refused_by_row_and_column(run_table, table, words):
    refusal(vulkhe.InputError, lambda: run_table(table), *words)


def test_a_clients_file_knows_the_columns():
    program = toy(lambda row: row.age, TABLE, ranges=({"dose": 0, "age": 0, "<b>": -1}, TABLE.max()))
    assert vulkhe.Interface.from_bytes(program.interface.to_bytes()).inputs[0].columns == tuple(TABLE.columns)
    refusal(vulkhe.InputError, lambda: program.simulate(TABLE + 0.5), 'column "<b>"', "-1 to 3")
