import bz2
import csv
import gzip
import io
import lzma
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt_lab import InputError
from torchopt_lab.files.tables import numbers, text
from torchopt_lab.files.tables.grid import ReadOptions
from torchopt_lab.files.tables.reader import read_table

CLEAN = "user,film,score\n007,Amélie,1.5\n7,Up,\nNA,Up,-2000.25\n8,Heat,4\n"
FRAME = pd.DataFrame(
    {"user": ["007", "7", "NA", "8"], "film": ["Amélie", "Up", "Up", "Heat"], "score": [1.5, None, -2000.25, 4]}
)


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner.csv", content)
    return file.getvalue()


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "grouped digits": CLEAN.replace("-2000.25", '"\u22122,000.25"'),
    "separator hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "double colons": CLEAN.replace(",", "::"),
    "spaces": CLEAN.replace("Up,\n", "Up,NA\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Ratings, 2024\n\n" + CLEAN,
    "padded title": "Ratings,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "question mark": CLEAN.replace("Up,\n", "Up,?\n"),
    "short row": CLEAN.replace("Up,\n", "Up\n"),
    "totals": CLEAN + "Total,,-1994.75\n",
    "totals and a footnote": CLEAN + "Average,,-664\nTotal,,-1994.75\n\nSource: us\n",
    "footnote": CLEAN + "\nSource: us\n",
    "currency": CLEAN.replace("1.5", "$1.5").replace("-2000.25", '"-$2,000.25"').replace(",4", ",$4"),
    "brackets": CLEAN.replace("-2000.25", "(2000.25)"),
    "trailing minus": CLEAN.replace("-2000.25", "2000.25-"),
    "units": CLEAN.replace("score\n", "score\n,-,kg/m2\n"),
    "code fence": f"```csv\n{CLEAN}```\n".replace("\n", "\r\n"),
    "upper case": CLEAN.replace("score", " SCORE "),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "excel": workbook(only=FRAME),
    "parquet": FRAME.to_parquet(),
}


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", ReadOptions(**options))

    return reading


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    table = read(SAVED[form])
    assert len(table.names) == 3
    assert table.labels(table.find("user")).names == ["007", "7", "NA", "8"]
    assert table.labels(table.find("film")).names == ["Amélie", "Up", "Heat"]
    np.testing.assert_array_equal(table.numbers(table.find("score")), FRAME["score"])


def test_totals_without_a_label_are_left_out(read):
    lines = "a,b\n" + "".join(f"{row},{row * row}\n" for row in range(1, 11))
    assert (len(read(lines + "55,385\n")), len(read(lines + "55,386\n"))) == (10, 11)


def test_headers_that_are_easily_mistaken(read):
    assert read(",7,110,25\n1,4.0,,5.0\n2,3.0,1.0,\n").names[1:] == ["7", "110", "25"]
    assert read("Alter;Größe\n1;2\n".encode("cp1252")).names == ["Alter", "Größe"]


@pytest.mark.parametrize("first", ["NA,NA", "about 5,", "#DIV/0!,", "kg,3"])
def test_a_first_row_with_faults_is_not_taken_for_units(read, first):
    assert len(read(f"a,b\n{first}\n1,2\n3,4\n5,6\n")) == 4


def test_no_decimal_mark_applies_to_a_workbooks_own_numbers(read):
    content = workbook(
        only=pd.DataFrame({"stored": [1.234, 2.125], "mixed": [1.234, "2,5"], "typed": ["1.000", "950"]})
    )
    for table in (read(content), read(content, decimal=",", sheet="of another file")):
        assert [table.numbers(column).tolist() for column in range(3)] == [[1.234, 2.125], [1.234, 2.5], [1000, 950]]
    with pytest.raises(InputError, match="--decimal"):
        read(workbook(only=pd.DataFrame({"stored": [1.5, 2.5], "typed": ["1.000", "950"]}))).numbers(1)


def test_one_column_with_decimal_commas_is_not_taken_for_two(read):
    with pytest.raises(InputError, match="one number or two"):
        read("mix\n1,5\n2,25\n3\n")
    assert read("mix\n1,5\n2,25\n3\n", decimal=",").numbers(0).tolist() == [1.5, 2.25, 3]
    assert read("pairs\n1,5\n2,25\n", separator=",").numbers(1).tolist() == [5, 25]


def test_a_pipe_can_be_read_twice():
    out, into = os.pipe()
    os.write(into, CLEAN.encode())
    os.close(into)
    assert len(read_table(f"/dev/fd/{out}")) == len(read_table(f"/dev/fd/{out}")) == 4
    os.close(out)


def test_a_file_without_a_header_loses_no_row(read):
    table = read("1\t10\t4\n2\t10\t3\n")
    assert (table.has_header, table.names, table.numbers(2).tolist()) == (False, ["1", "2", "3"], [4, 3])


@pytest.mark.parametrize(
    ("content", "flag", "settled", "expected"),
    [
        ("a;b\nx;1,234\ny;2,500\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("имя,b\nЮля,1\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, [1]),
        (workbook(one=FRAME, two=pd.DataFrame({"a": [1], "b": [2]})), "--sheet", {"sheet": "two"}, [2]),
        ("1,x\n2,3\n4,5\n", "--header", {"header": True}, [3, 5]),
    ],
    ids=["decimal", "encoding", "sheet", "header"],
)
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(read, content, flag, settled, expected):
    with pytest.raises(InputError, match=flag):
        read(content).numbers(1)
    assert read(content, **settled).numbers(1).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n\n3,four\n5,6\n", "line 4, column b: 'four' is not a number"),
        ("a,b\n1,5%\n2,0.05\n3,6%\n", "line 3, column b"),
        ("a,b\n1,2\n3,inf\n", "line 3, column b: 'inf' is not finite"),
        ("a,b\n1,2\n3,-1.7977e+307\n", "line 3, column b: '-1.7977e.307' is not within"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has more"),
        ('a,b\n"1,2\n3,4\n', "quotation mark"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (bytes(range(256)) * 4, "text"),
        ('[{"a": 1, "b": 2},\n{"a": 3, "b": 4}]', "is JSON"),
        ("<!DOCTYPE html>\n<p>Sign in, please", "web page"),
        (b"MATLAB 5.0 MAT-file\0\0", "SeDuMi"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers(1)


def test_an_archive_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        read(gzip.compress(b"1,2\n" * 1000))


WORDS = st.text("ab é,;\t\"'\n|=", min_size=1, max_size=6).map(lambda word: f"x{word}x")
FLOATS = st.floats(-numbers.LARGEST, numbers.LARGEST)


@given(
    st.lists(st.tuples(WORDS, FLOATS), min_size=3, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(read, rows, separator, encoding):
    file = io.StringIO()
    csv.writer(file, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC).writerows([("name", "value"), *rows])
    table = read(file.getvalue().encode(encoding), decimal=".")
    assert list(zip(table.text(0).to_pylist(), table.numbers(1).tolist(), strict=True)) == rows


@settings(max_examples=400)
@given(
    st.one_of(st.binary(max_size=40), st.text('01a,;. "\n\r\t#-:', max_size=40)), st.sampled_from([None, True, False])
)
def test_any_content_gives_a_table_or_a_clear_error(read, content, header):
    try:
        table = read(content, header=header)
        for column in range(len(table.names)):
            assert len(table.labels(column).codes) == len(table) == len(table.numbers(column))
    except InputError as error:
        assert "table" in str(error)


@given(
    st.integers(-(10**12), 10**12), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("\u202f", ",")])
)
def test_grouped_numbers_are_read_under_their_own_mark(cents, marks):
    group, decimal = marks
    assert numbers.parse(f"{cents / 100:,.2f}".translate({44: group, 46: decimal}), decimal) == cents / 100


@pytest.mark.parametrize("cell", ["1,23,4", "5²", "1_000", "0x10", "1e", "2024-01-02", "12 34"])
def test_lookalikes_are_not_numbers(cell):
    assert not numbers.is_number(cell)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "lines",
    [
        lambda body: ["a,b,c", *body],
        lambda body: ["a,b,c", *body[:9000], "", *body[9000:], "", ""],
        lambda body: ["a,b,c", *body, " 007 ,NA,", "1,2", "total,1,2"],
        lambda body: ["a;b;c", *(line.replace(",", ";").replace(".", ",") for line in body)],
        lambda body: ["A title,,", "a,b,c", *body],
    ],
)
def test_a_long_file_reads_alike_by_the_fastest_way(tmp_path, monkeypatch, lines, newline):
    body = [f"{row},x{row % 7},{row % 5}.5" for row in range(110_000)]
    (tmp_path / "long.csv").write_bytes(newline.join(lines(body)).encode())

    def read():
        table = read_table(tmp_path / "long.csv")
        labels, last = table.labels(0), table.line(len(table) - 1)
        return (
            table.names,
            table.notes,
            table.grid.dialect,
            last,
            labels.names,
            np.nan_to_num(table.numbers(2)).tolist(),
        )

    fast = read()
    monkeypatch.setattr("torchopt_lab.files.tables.delimited.split_bare", lambda *_: None)
    monkeypatch.setattr("torchopt_lab.files.tables.number_column._LONG", 10**9)
    assert fast == read()
