import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab import InputError
from torchopt_lab.files.formats.libsvm import is_libsvm, read_libsvm

ROWS = st.lists(st.dictionaries(st.integers(0, 30), st.floats(allow_nan=False, allow_infinity=False)), min_size=1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("libsvm") / "rows.txt"


@given(ROWS, st.sampled_from([" ", "\t", "  "]), st.sampled_from(["\n", "\r\n", "\r", " # note\n\n"]))
def test_written_rows_are_read_back(path, rows, gap, ending):
    lines = (gap.join([f"{place:+}", *(f"{j}:{x!r}" for j, x in row.items())]) for place, row in enumerate(rows))
    path.write_bytes(ending.join(lines).encode())
    found = read_libsvm(path)
    assert is_libsvm(path) == any(rows)
    assert found.labels == [f"{place:+}" for place in range(len(rows))]
    width = found.features.shape[1]
    assert width == 1 + max(max(row, default=0) for row in rows)
    assert found.features.toarray().tolist() == [[row.get(j, 0) for j in range(width)] for row in rows]


@given(st.text("01:.e-+ #,\nqid", max_size=30))
def test_any_text_is_read_or_refused(path, text):
    path.write_text(text)
    try:
        found = read_libsvm(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert found.features.shape[0] == len(found.labels) and np.isfinite(found.features.data).all()


def test_compression_marks_queries_and_unlabelled_lines(path):
    path.write_bytes(gzip.compress("# title\nspam qid:3 2:+1.5 1:.5\n1:2.\n".encode("utf-16")))
    found = read_libsvm(path)
    assert is_libsvm(path) and found.labels == ["spam", ""]
    assert found.features.toarray().tolist() == [[0, 0.5, 1.5], [0, 2, 0]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:x", "'2:x' is not index:number"),
        ("1 2:nan", "'2:nan' is not index:number"),
        ("1 2:1e999", "not finite"),
        ("1 2:1 2:3", "'2:3' repeats"),
        ("1 99999999999:1", "the limit"),
        ("1,2 2:1", "several labels"),
    ],
)
def test_faults_name_their_line(path, line, cause):
    path.write_text(f"1 1:1\n\n{line}\n")
    with pytest.raises(InputError, match=f"line 3.*{cause}"):
        read_libsvm(path)


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "age:sex y\n1 2\n", "2020-01-01 12:30,4,yes\n", "1 12:30:00 7\n"])
def test_tables_are_not_taken_for_it(path, text):
    path.write_text(text)
    assert not is_libsvm(path)
