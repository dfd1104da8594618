"""A CSV as people save it gives the records of a clean one, or an error that names the cause."""

import argparse
import csv
import logging

import numpy as np
import pytest
from conftest import refusal
from vulkhe import FileError, InputError
from vulkhe._command import options, reading, writing
from vulkhe._command.reading.needs import Column, Needs, plain_columns

NAN = float("nan")
JOB = Column("job", categories=("clerk", "café", "NA", "01", "7"), takes_unknown=True)
LOANS = Needs(("x",), [Column("id", is_read=False), Column("age"), Column("net income"), JOB], True)
NAMED, UNNAMED = Needs(("x",), plain_columns(["a", "b"], 0), True), Needs(("x",), plain_columns([], 2))
ONE, ONE_UNNAMED = Needs(("x",), [Column("a")], True), Needs(("x",), plain_columns([], 1))
JOBS = Needs(("x",), [Column("a"), JOB], True)
CLEAN = "id,age,net income,job\np,31,1200.5,clerk\nq,45,,café\nr,27,-0.25,01\n"
RECORDS = [[31, 1200.5, "clerk"], [45, NAN, "café"], [27, -0.25, "01"]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, needs, *flags, keep=()):
        path, parser = tmp_path / "in.csv", argparse.ArgumentParser()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        options.add_reading(parser)
        return reading.read(path, needs, parser.parse_args(flags), keep)

    return read


def assert_rows(records, expected):
    data = records.data
    columns = [own for name, own in data.items() if name != "id"] if isinstance(data, dict) else data.T
    np.testing.assert_equal([list(row) for row in zip(*columns, strict=True)], expected)


SAVED = {
    "clean": CLEAN,
    "a BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": CLEAN.replace("1200.5", '"1200,5"').replace("-0.25", '"-0,25"'),
    "Excel's hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "letter case": CLEAN.upper(),
    "underscores": CLEAN.replace("net income", "Net_Income"),
    "a wrapped name": CLEAN.replace("net income", '"net\nincome"'),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",clerk", ', "clerk"'),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "a title": 'Loans, by "age"; 2024\n\nRows,3\nAge,,,\n' + CLEAN,
    "an index": ",age,net income,job\n0,31,1200.5,clerk\n1,45,NaN,café\n2,27,-2.5e-1,01\n",
    "another order": "job,x,net income,age,x\nclerk,,1200.5,31,\ncafé,,n/a,45,\n01,,\u22120.25,27.0,\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters on records": CLEAN.replace("\n", ",\n").replace("job,", "job"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_as_the_clean_one(read, name):
    assert_rows(read(SAVED[name], LOANS), RECORDS)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2\n3,4\n",
        "p,q\n1.5,2\n3,4\n",
        "1,5;2\n3;4\n",
        "1.5,2,\n3,4,\n",
        "Report\n\np,q\n1.5,2\n3,4\n",
        "Report;\np;q\n1,5;2\n3;4\n",
        ",p,q\n0,1.5,2\n1,3,4\n",
        "Unnamed: 0,p,q\n0,1.5,2\n1,3,4\n",
    ],
)
def test_a_model_without_names_reads_by_position(read, content):
    assert_rows(read(content, UNNAMED), [[1.5, 2], [3, 4]])


# A file, what its error says, a flag that the error names, and the records with that flag.
UNCLEAR = [
    (NAMED, "a;b\n1.234;2\n", "line 2: in '1.234'", "--decimal ,", [[1234, 2]]),
    (NAMED, "a;b\n1.234;2\n", "line 2: in '1.234'", "--decimal .", [[1.234, 2]]),
    (NAMED, 'a,b\n1,2\n"1,234",2\n', "line 3: in '1,234'", "--decimal .", [[1, 2], [1234, 2]]),
    (NAMED, 'a,b\n1.234,"0,5"\n', "line 2: in '1.234'", "--decimal .", [[1.234, "0,5"]]),
    (NAMED, "a;b\n1.5;2\n3,5;4\n", "line 3: '3,5'", "--decimal ,", [["1.5", 2], [3.5, 4]]),
    (ONE, "a\n2\n1,5\n", "line 3", "--decimal ,", [[2], [1.5]]),
    (ONE_UNNAMED, "p\n2,5\n1,5\n", "line 1", "--header-line 1 --decimal ,", [[2.5], [1.5]]),
    (ONE, "a\n950\n1.234\n", "line 3: in '1.234'", "--decimal ,", [[950], [1234]]),
    (ONE, "a\n1\n\n2\n", "line 3", "--empty-rows keep", [[1], [NAN], [2]]),
    (ONE, "a\n1\n\n2\n", "line 3", "--empty-rows skip", [[1], [2]]),
    (NAMED, "1,2\n3,4\n", "no header with the columns ['a', 'b']", "--no-header", [[1, 2], [3, 4]]),
    (NAMED, "a b\n1 2\n", "line 1 has ['a b']", "--delimiter space", [[1, 2]]),
    (NAMED, "1,2\na,b\n3,4\n", "line 1: ['1', '2']", "--header-line 2", [[3, 4]]),
    (UNNAMED, "0,1\n3,4\n", "line 1: ['0', '1']", "--header-line 1", [[3, 4]]),
    (UNNAMED, "0,1\n3,4\n", "line 1: ['0', '1']", "--no-header", [[0, 1], [3, 4]]),
    (ONE_UNNAMED, "p\nold\n3\n", "line 1: ['p']", "--header-line 1", [["old"], [3]]),
    (UNNAMED, "x,2019\n3,4\n", "line 1: ['x', '2019']", "--header-line 1", [[3, 4]]),
    (UNNAMED, "p,q,label\n1,2,0\n", "3 columns", "--drop label", [[1, 2]]),
    (UNNAMED, "p,q,label\n1,2,0\n", "3 columns", "--columns q,p", [[2, 1]]),
    (NAMED, "a,b\n1,2\n3\n5,6\n", "line 3: ['3'] has 1 cell", "--skip-line 3", [[1, 2], [5, 6]]),
    (NAMED, "a,b\n1,2\n3,5,\n", "line 3", "--skip-line 3", [[1, 2]]),
    (NAMED, "a,b\nkg,m\n1,2\n", "units", "--skip-line 2", [[1, 2]]),
    (NAMED, "a,b\n1,2\na,b\n3,4\n", "second header", "--skip-line 3", [[1, 2], [3, 4]]),
    (NAMED, "id,a,b\np,1,2\nTotal:,1,2\n", "totals", "--skip-line 3", [[1, 2]]),
    (NAMED, "a,b\n1,2\n2,2\n4,1\n7,5\n", "totals", "--all-rows", [[1, 2], [2, 2], [4, 1], [7, 5]]),
    (NAMED, "id,a,b\np,1,2\nSource: us,,\n", "footer", "--skip-line 3", [[1, 2]]),
    (
        JOBS,
        "a,job\n1,1\n",
        "'1' in column 'job' is nearly the category '01'",
        "--exact-categories",
        [[1, "1"]],
    ),
    (JOBS, "a,job\n1,7.0\n", "nearly the category '7'", "--exact-categories", [[1, "7.0"]]),
    (JOBS, "a,job\n1,cafe\n", "nearly the category 'café'", "--exact-categories", [[1, "cafe"]]),
    (JOBS, "a,job\n1,cafÃ©\n", "nearly the category 'café'", "--exact-categories", [[1, "cafÃ©"]]),
    (JOBS, "a,job\n1,café\n".encode("cp850"), "line 2", "--encoding cp850", [[1, "café"]]),
]


@pytest.mark.parametrize(("needs", "content", "cause", "flags", "expected"), UNCLEAR)
def test_an_unclear_file_names_the_flag_that_settles_it(read, needs, content, cause, flags, expected):
    refusal(InputError, lambda: read(content, needs), cause, flags.split()[0])
    assert_rows(read(content, needs, *flags.split()), expected)


@pytest.mark.parametrize(
    ("content", "kind", "cause"),
    [
        ("", InputError, "is empty"),
        ("a,c\n1,2\n", InputError, "lacks the columns ['b']"),
        ("a,b,a\n1,2,3\n", InputError, "'a' more than once"),
        ('a,b\n1,"2\n3,4\n', InputError, "line 2: the quotes"),
        (bytes(range(256)), FileError, "is not text"),
        (b"PK\x03\x04", FileError, "workbook"),
    ],
)
def test_a_broken_file_names_its_fault(read, content, kind, cause):
    refusal(kind, lambda: read(content, NAMED), "in.csv", cause)


def test_only_numbers_are_read_as_numbers(read):
    odd = ["1_000", "10²", "12%", "(5)", "5-", "$3", "1.2.3", "0x10", "#DIV/0!", "?"]
    content = "a,b\n1.234,TRUE\nNULL,false\n" + "".join(f"0,{own}\n" for own in odd)
    assert_rows(read(content, NAMED), [[1.234, 1], [NAN, 0], *([0, own] for own in odd)])
    assert_rows(read("a,b\n?,-999\n", NAMED, "--missing", "?", "--missing=-999"), [[NAN, NAN]])


def test_a_category_comes_before_a_spelling_of_missing(read):
    content = "a,job\nNA,NA\n1,N/A\n2,\n3,7\n"
    assert_rows(read(content, JOBS), [[NAN, "NA"], [1, NAN], [2, NAN], [3, "7"]])
    needs = Needs(("x",), [Column("job", categories=("none", " low"))], True)
    refusal(InputError, lambda: read("job\nlow\nNone\n", needs), "line 3", "--missing None")
    assert_rows(read("job\nlow\nNone\n", needs, "--missing", "None"), [[" low"], [NAN]])


def test_a_quoted_gap_in_one_column_is_a_record(read):
    assert_rows(read('a\n1\n""\n2\n""\n\n', ONE), [[1], [NAN], [2], [NAN]])


@pytest.mark.parametrize(
    ("needs", "content", "warning"),
    [
        (JOBS, "a,job\n1,Clerk\n", "read 'Clerk' in column 'job' as the category 'clerk'"),
        (JOBS, "a,job\n1,poet\n", "['poet'], which the model takes as unknown"),
        (NAMED, "a,b\n1,2\n,\n3,4\n", "skipped 1 row of empty cells, from line 3"),
        (UNNAMED, "q,p\n1,2\n", "takes ['q', 'p'] in that order"),
        (UNNAMED, "1,2\n", "its first row is a record"),
    ],
)
def test_a_likely_reading_is_told(read, caplog, needs, content, warning):
    with caplog.at_level(logging.WARNING, "vulkhe"):
        read(content, needs)
    assert warning in caplog.text


def test_lines_and_kept_columns_follow_the_records(read):
    records = read('Title\nID,p,q\n"0\n07",1,2\n\n8,3,4\n', UNNAMED, "--header-line", "2", keep=["id"])
    assert (records.lines, records.kept) == ([3, 6], {"ID": ["0\n07", "8"]})
    assert_rows(records, [[1, 2], [3, 4]])


def test_written_text_is_no_formula(tmp_path):
    texts = ["=1+1", "+1", "-1+1", "@a", "\tb", "\rc", " =d", "e;=f", "-2.5", "a-b"]
    writing.write(tmp_path / "out.csv", np.full(len(texts), -0.5), {0: "=why"}, {"=id": texts})
    with open(tmp_path / "out.csv", newline="") as file:
        names, *rows = csv.reader(file)
    assert names == ["'=id", "result", "refused"]
    assert [row[0] for row in rows] == [*("'" + own for own in texts[:7]), "e;'=f", "-2.5", "a-b"]
    assert [row[1:] for row in rows[:2]] == [["", "'=why"], ["-0.5", ""]]
