import collections
import contextlib
import dataclasses
import decimal
import sqlite3
import types

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import vulkhe
from conftest import assert_within, parties, refusal, toy
from vulkhe import _data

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


NAMED = TABLE.rename(columns={"<b>": "bmi"})
TURNED = NAMED[["bmi", "age", "dose"]]
Patient = collections.namedtuple("Patient", TURNED.columns)
Visit = dataclasses.make_dataclass("Visit", TURNED.columns)


class Arrow:
    """A table as pyarrow has it: `columns` holds the values, and the names are elsewhere."""

    def __init__(self, table):
        self.column_names, self.columns = list(table), [table[own].to_numpy() for own in table]

    def column(self, place):
        return self.columns[place]


class Polar:
    """A table as Polars has it, with no index."""

    def __init__(self, table):
        self.columns, self.table = list(table), table

    def __getitem__(self, name):
        return self.table[name].to_numpy()

    def to_numpy(self):
        return self.table.to_numpy()


class Coordinated:
    """A row as xarray has it, whose labels NumPy does not see."""

    ndim, indexes = 1, ["columns"]

    def __init__(self, row):
        self.row = row

    def __array__(self, dtype=None, copy=None):
        return self.row.to_numpy(dtype)

    def to_pandas(self):
        return self.row


def series(table):
    return [row for _, row in table.iterrows()]


def rolled(rows):
    """Each row with its values in another order."""
    return [row.iloc[np.roll(np.arange(len(row)), turns)] for turns, row in enumerate(rows)]


def database_rows(table):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        table.to_sql("visits", connection, index=False)
        connection.row_factory = sqlite3.Row
        return connection.execute("select * from visits").fetchall()


FORMS = {
    "series": series,
    "series in changing orders": lambda table: rolled(series(table)),
    "tuple of series": lambda table: tuple(series(table)),
    "generator": lambda table: iter(series(table)),
    "object array": lambda table: np.fromiter(rolled(series(table)), object),
    "dicts": lambda table: [dict(row) for row in rolled(series(table))],
    "series of dicts": lambda table: pd.Series(table.to_dict("records"), index=[3, 1, 2, 0]),
    "dict's values": lambda table: table.to_dict("index").values(),
    "named tuples": lambda table: list(table.itertuples(index=False)),
    "dataclasses": lambda table: [Visit(**row) for row in table.to_dict("records")],
    "namespaces": lambda table: [types.SimpleNamespace(**row) for row in table.to_dict("records")],
    "database rows": database_rows,
    "record array": lambda table: table.to_records(index=False),
    "structured rows": lambda table: list(np.array(table.to_records(index=False))),
    "dict of series": dict,
    "dict of dicts": lambda table: table.to_dict(),
    "dataclass of columns": lambda table: Visit(**table),
    "named tuple of columns": lambda table: Patient(**table),
    "arrow": Arrow,
    "polars": Polar,
    "xarray's rows": lambda table: list(map(Coordinated, series(table))),
}


@pytest.fixture(scope="module")
def named():
    return toy(lambda x: x @ WEIGHTS, NAMED)


@pytest.fixture(scope="module")
def nameless():
    return toy(lambda x: x @ WEIGHTS, ROWS)


@pytest.mark.parametrize("form", FORMS)
def test_records_of_every_form_are_matched_by_name(named, form):
    assert_within(named.simulate(FORMS[form](TURNED)), ROWS @ WEIGHTS)


@pytest.mark.parametrize("form", FORMS)
def test_samples_of_every_form_name_the_columns(form):
    program = toy(lambda x: x["age"] - 2 * x["dose"] + x["bmi"] / 2, FORMS[form](TURNED))
    assert program.interface.inputs[0].columns == tuple(TURNED)
    assert_within(program.simulate(NAMED), ROWS @ WEIGHTS)


def test_samples_from_generators_can_be_read_twice():
    samples = _data.rereadable((iter(ROWS), iter(series(NAMED))))
    for part in [*samples, *samples]:
        assert_within(_data.samples("x", part, None, ())[0], ROWS)


def test_one_record_is_matched_by_name(named):
    structured = TURNED.to_records(index=False)
    for record in [Patient(1, 4, 0), Visit(1, 4, 0), structured[1], np.array(structured[1])]:
        assert_within(named.simulate(record), [4.5])


def test_named_rows_may_hold_more_and_stand_among_plain_ones(named):
    assert_within(named.simulate(TURNED.assign(note="any").itertuples()), ROWS @ WEIGHTS)
    rows = [TURNED.iloc[0], [4, 0, 1], pd.Series([0, 1, 1]), {"dose": 5, "age": np.array(5), "bmi": 0}]
    assert_within(named.simulate(rows), ROWS @ WEIGHTS)
    refusal(vulkhe.InputError, lambda: named.simulate([*rows, [1, 2]]), "row 4", "(2,)")


def test_fields_that_a_named_tuple_renamed_keep_their_place(run_table):
    assert_within(run_table(TABLE.itertuples(index=False)), ROWS @ WEIGHTS)
    moved = TABLE[["dose", "age", "<b>"]].itertuples(index=False)
    refusal(vulkhe.InputError, lambda: run_table(moved), "lacks", "<b>")


def test_case_and_spaces_matter_only_where_they_tell_columns_apart(named):
    loose = TURNED.rename(columns={"age": " AGE", "dose": "Do se"})
    for records in [loose, loose.to_dict("records"), loose.assign(BMI=99)]:
        assert_within(named.simulate(records), ROWS @ WEIGHTS)
    refusal(vulkhe.InputError, lambda: named.simulate(loose.assign(Age=1)), "' AGE', 'Age'", "'age'")
    cased = toy(lambda x: x["n"] - x["N"], pd.DataFrame({"n": [0, 3], "N": [0, 3]}))
    assert_within(cased.simulate({"N": 1, "n": 3}), [2])
    refusal(vulkhe.InputError, lambda: cased.simulate({"n": 1, "n ": 3}), "lacks", "'N'")


def test_numbers_as_labels():
    years = NAMED.set_axis([2020, 2021, 2022], axis=1)
    program = toy(lambda x: x @ WEIGHTS, series(years))
    assert_within(program.simulate(rolled(series(years))), ROWS @ WEIGHTS)
    assert_within(program.simulate(pd.Series(ROWS[1])), [4.5])
    refusal(vulkhe.InputError, lambda: program.simulate(pd.Series(ROWS[1], [2021, 2022, 2023])), "2020")


def test_windows_of_a_series_have_no_names():
    for index in [range(6), pd.date_range("2020", periods=6)]:
        history = pd.Series([1, 2, 3, 4, 0, 1], index)
        windows = [history.iloc[start : start + 3] for start in range(4)]
        program = toy(lambda x: x @ WEIGHTS, windows)
        assert program.interface.inputs[0].columns == ()
        assert_within(program.simulate(windows), np.array(windows) @ WEIGHTS)


def test_a_program_without_names_takes_only_rows_that_agree(nameless):
    for form in ["series", "named tuples", "namespaces", "record array", "dict of series"]:
        assert_within(nameless.simulate(FORMS[form](NAMED)), ROWS @ WEIGHTS)
    for records in [
        rolled(series(NAMED)),
        FORMS["dicts"](NAMED),
        [NAMED.iloc[0], TABLE.iloc[1]],
        rolled(series(NAMED.set_axis([7, 8, 9], axis=1))),
        {2: 1, 0: 4, 1: 0},
    ]:
        refusal(vulkhe.InputError, lambda own=records: nameless.simulate(own), "labels", "one order")


def test_tables_as_records_must_agree():
    program = toy(lambda x: x.sum(0) @ WEIGHTS, [NAMED[:2], NAMED[2:]])
    assert_within(program.simulate([NAMED[:2], NAMED[2:]]), (ROWS @ WEIGHTS).reshape(2, 2).sum(1))
    for records in [[NAMED[:2], TURNED[2:]], [rolled(series(NAMED[:2]))]]:
        refusal(vulkhe.InputError, lambda own=records: program.simulate(own), "one order")


def test_the_columns_of_a_dict_must_share_an_index(named):
    for dose in [NAMED.dose[::-1], NAMED.dose.reset_index(drop=True), NAMED.dose[::-1].to_dict()]:
        records = {**NAMED, "dose": dose}
        refusal(vulkhe.InputError, lambda own=records: named.simulate(own), "'age' and 'dose'", "indexes")
    refusal(vulkhe.InputError, lambda: named.simulate({**NAMED, "dose": [1]}), "'dose'", "one length")
    assert_within(named.simulate({**NAMED, "dose": ROWS[:, 1], "other": NAMED.age[::-1]}), ROWS @ WEIGHTS)


def test_several_inputs_must_not_contradict_each_others_index():
    def model(x, shift):
        return x @ WEIGHTS + shift

    program, expected = toy(model, (NAMED, NAMED.age)), ROWS @ WEIGHTS + ROWS[:, 0]
    for shift in [NAMED.age, ROWS[:, 0], NAMED.age.reset_index(drop=True)]:
        assert_within(program.simulate((TURNED, shift)), expected)
    for x in [NAMED, dict(NAMED)]:
        crossed = (x, NAMED.age[::-1])
        refusal(
            vulkhe.InputError, lambda own=crossed: program.simulate(own), "'x' and 'shift'", "w in", "z in"
        )
        refusal(vulkhe.InputError, lambda own=crossed: toy(model, own), "samples", "indexes")


def test_a_series_that_is_one_record_has_no_index_of_records():
    pair = NAMED.iloc[0], TURNED.iloc[1]
    assert _data.per_input(pair, ["a", "b"], "records", [(3,), (3,)])[1] is pair[1]
    refusal(vulkhe.InputError, lambda: _data.per_input(pair, ["a", "b"], "records", [(), ()]), "indexes")


def test_several_inputs_are_matched_by_name():
    program = toy(lambda a, b: a - b, (ROWS[:, 0], ROWS[:, 1]))
    assert_within(program.simulate(collections.namedtuple("Inputs", "b a")([1], [4])), [3])
    misplaced = collections.namedtuple("Inputs", "b c")([1], [4])
    refusal(vulkhe.InputError, lambda: program.simulate(misplaced), "['b', 'c']", "['a', 'b']")
    assert_within(program.simulate({"b": [1], "a": [4]}), [3])
    assert_within(program.simulate(collections.namedtuple("Inputs", "left right")([4], [1])), [3])


MASKED = np.ma.masked_equal(ROWS, 4)
MASKED_FIELDS = np.ma.array(NAMED.to_records(index=False).view(np.ndarray), mask=list(map(tuple, ROWS == 4)))


@pytest.mark.parametrize(
    "records",
    [
        list(MASKED),
        [list(row) for row in MASKED],
        np.fromiter(MASKED, object),
        [dict(zip(NAMED, row, strict=True)) for row in MASKED],
        dict(zip(NAMED, MASKED.T, strict=True)),
        [NAMED.iloc[0], *MASKED[1:]],
        MASKED_FIELDS,
        list(MASKED_FIELDS),
    ],
)
def test_masks_are_seen_at_any_depth(named, records):
    assert list(refusal(vulkhe.InputError, lambda: named.simulate(records), "masked").records) == [1]


@pytest.mark.parametrize("form", [lambda table: table, lambda table: table.values.tolist(), series, dict])
def test_every_bad_row_is_reported(form):
    table = pd.DataFrame(
        {"age": [1, "n/a", 3, 4, 5, 6], "dose": [1, 2, 3, None, 5, 6], "bmi": [1, 2, 3, 4, 2**60 + 1, 1j]},
        dtype=object,
    )
    faults = {1: "earlier"}
    array = _data.records("x", form(table), (3,), list(table), faults)
    assert np.argwhere(np.isnan(array)).tolist() == [[1, 0], [3, 1], [4, 2], [5, 2]]
    assert array[[0, 2]].tolist() == [[1, 1, 1], [3, 3, 3]]
    assert sorted(faults) == [1, 3, 4, 5] and faults[1] == "earlier" and "missing" in faults[3]
    error = refusal(vulkhe.InputError, lambda: _data.records("x", form(table), (3,), list(table)), "'n/a'")
    assert list(error.records) == [1, 3, 4, 5]


def test_a_column_is_a_rows_fault_unless_no_row_has_it():
    faults, rows = {}, [{"a": 1, "b": 2}, {"a": 3}, None]
    array = _data.records("x", rows, (2,), ["b", "a"], faults)
    np.testing.assert_array_equal(array, [[2, 1], [np.nan, 3], [np.nan, np.nan]])
    assert sorted(faults) == [1, 2] and "lacks the columns ['b']" in faults[1]
    refusal(vulkhe.InputError, lambda: _data.records("x", rows[:2], (2,), ["a", "c"], {}), "lacks", "'c'")


LOW, HIGH = {"age": 0, "dose": -1, "bmi": -2}, {"bmi": 3, "age": 5, "dose": 6}


@pytest.mark.parametrize("samples", [NAMED, None])
@pytest.mark.parametrize(
    "ranges",
    [
        (LOW, HIGH),
        (pd.Series(LOW), Patient(**HIGH)),
        (pd.Series(LOW), pd.DataFrame([HIGH])),
        pd.DataFrame([LOW, HIGH]),
        {column: (LOW[column], HIGH[column]) for column in LOW},
    ],
)
def test_the_ends_of_a_range_are_matched_by_name(samples, ranges):
    program = toy(lambda x: x @ WEIGHTS, samples, ranges=ranges)
    assert_within(program.simulate([HIGH, LOW]), [-5.5, 1])
    refusal(vulkhe.InputError, lambda: program.simulate({**HIGH, "bmi": 5}), 'column "bmi"', "-2 to 3")


def test_the_ends_of_a_range_must_agree_where_samples_have_no_names():
    refusal(vulkhe.InputError, lambda: toy(np.sum, ROWS, ranges=(LOW, HIGH)), "range", "one order")
    assert_within(toy(np.sum, ROWS, ranges=(NAMED.min(), NAMED.max())).simulate(TABLE), ROWS.sum(1))
