"""Whatever is done to a file's bytes, its parser gives an answer or an InputError."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.conftest import ROOT
from torchopt_lab import InputError
from torchopt_lab.files.formats.graph import read_graph
from torchopt_lab.files.formats.libsvm import is_libsvm, read_libsvm
from torchopt_lab.files.formats.sdpa import read_sdpa
from torchopt_lab.files.tables import grid
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tables.streams import open_stream
from torchopt_lab.files.tasks import campaign
from torchopt_lab.files.tasks.auctions import read_auctions
from torchopt_lab.files.tasks.classes import read_classes
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.factors import model_terms
from torchopt_lab.files.tasks.items import read_items
from torchopt_lab.files.tasks.points import read_points
from torchopt_lab.files.tasks.regression import read_regression
from torchopt_lab.files.tasks.series import read_series

TABLE = b"x,kind,y\n1.5,a,2\n2,b,3.25\n-3,a,\n4,b,1\n5,b,7\n"
FRAME = pd.read_csv(io.BytesIO(TABLE))
CAMPAIGN = ROOT / "configs" / "vaccine_allocation"
REGIONS = ["North", "East", "South", "West"]
PATCHES = [*(bytes([byte]) for byte in b'\0\xff\n\r\t ,;"-.:#%(|[&*019e'), b"", b"1e999", b"nan", b"9" * 20, b"1e308"]


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("inner.csv"), TABLE, zipfile.ZIP_DEFLATED)


def regression(path):
    return [tensor.numpy() for tensor in read_regression(read_table(path), "y").training]


def classification(path):
    source = read_libsvm(path) if is_libsvm(path) else read_table(path)
    return [read_classes(source, "kind").training.X.to_dense()]


def ratings(path):
    data = RatingsDataset.read(read_table(path), read_table(path).take(np.arange(len(read_table(path))) < 3))
    return data.ratings.values, data.features.features


def streamed(path):
    stream = open_stream(path, 2)
    stream.choose(list(range(len(stream.names))))
    return list(stream.chunks(range(stream.count), 2))


def graph(path):
    edges, weights, vertices, *_ = read_graph(path)
    assert ((edges >= 0) & (edges < vertices)).all()
    return [weights]


def table(parse):
    return lambda path: parse(read_table(path))


# A sample, and what reads it. That returns arrays, which must be finite.
PARSERS = {
    "separated": (TABLE, regression),
    "european": (TABLE.replace(b",", b";").replace(b".", b",").decode().encode("utf-16"), regression),
    "gzip": (gzip.compress(TABLE, mtime=0), regression),
    "bzip2": (bz2.compress(TABLE), regression),
    "xz": (lzma.compress(TABLE), regression),
    "zip": (written(zipped), regression),
    "excel": (written(FRAME.to_excel), regression),
    "parquet": (FRAME.to_parquet(), regression),
    "streamed parquet": (FRAME[["x"]].to_parquet(), streamed),
    "streamed npy": (written(lambda file: np.save(file, np.eye(3))), streamed),
    "classes": (TABLE, classification),
    "libsvm": (b"1 1:0.5 3:2\n-1 2:1e-3\n1 qid:4 1:7 # note\n", classification),
    "ratings": (b"user,film,rating\nann,Up,4\nbob,Heat,3.5\ncy,Jaws,1\nann,Jaws,2\n", ratings),
    "points": (TABLE.replace(b",\n", b",0\n"), table(lambda own: [read_points(own).values])),
    "factors": (TABLE.replace(b",\n", b",0\n"), table(lambda own: [model_terms(own, (), "linear", True).matrix])),
    "items": (b"tent,rope\n1.5,2\n", table(lambda own: read_items(own, own)[1:])),
    "auctions": (b"value,rival_bid,bid\n1,2,1\n3,1.5,2\n", table(lambda own: [read_auctions(own, None, None).values])),
    "series": (
        b"region,date,cases,deaths\nA,2020-03-01,5,0\nA,2 Mar 2020,8,1\nB,43893,2,0\n",
        table(lambda own: [np.nansum(read_series(own).cases, 0) > 0]),
    ),
    "gset": (b"4 3\n1 2 1\n2 3 2.5\n1 4 -1\n", graph),
    "matrix market": (b"%%MatrixMarket matrix array real symmetric\n2 2\n0\n1.5\n0\n", graph),
    "dimacs": (b"c a path\np edge 3 2\ne 1 2\ne 2 3\n", graph),
    "edges": (b"from,to,weight\nAda,7,2\n7,Bo,1.5\nBo,7,1\n", graph),
    "sdpa": (b"1\n2\n2 -1\n1.0\n0 1 1 2 1\n1 1 1 1 1\n1 2 1 1 1\n", lambda path: [read_sdpa(path).b]),
    "campaign": (
        CAMPAIGN.with_suffix(".yaml").read_bytes(),
        lambda path: [len(campaign.read_config(str(path), needs_epidemic=True).tables)],
    ),
    "ages": ((CAMPAIGN / "ages.csv").read_bytes(), table(lambda own: campaign.read_ages(own, REGIONS)[1:])),
    "outcomes": ((CAMPAIGN / "outcomes.csv").read_bytes(), table(lambda own: [campaign.read_fatality(own, ["0-19"])])),
    "places": (
        (CAMPAIGN / "cities.csv").read_bytes(),
        table(lambda own: campaign.read_places(own, REGIONS, ["city"]).places),
    ),
}


def damaged(content, edits):
    for share, length, patch in edits:
        start = int(share * len(content))
        content = content[:start] + patch + content[start + length :]
    return content


def is_read(parse, path):
    try:
        arrays = parse(path)
    except InputError:
        return False
    assert all(np.isfinite(np.asarray(array)).all() for array in arrays)
    return True


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_bytes_are_read_or_refused(tmp_path, name):
    (content, parse), path = PARSERS[name], tmp_path / "file"
    path.write_bytes(content)
    assert is_read(parse, path)
    shares = st.integers(0, 999).map(lambda place: place / 1000)

    @settings(max_examples=15)
    @given(st.lists(st.tuples(shares, st.sampled_from([1, 0, 3, 40]), st.sampled_from(PATCHES)), max_size=3))
    def check(edits):
        path.write_bytes(damaged(content, edits))
        is_read(parse, path)

    check()


def far_corner(file):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD20000"] = 1, 2
    book.save(file)


@pytest.mark.parametrize(
    ("content", "parse", "message"),
    [
        (written(far_corner), read_table, "stray cells"),
        (b"1,2\n" * 5000 + b"," * 5000, read_table, "one long line"),
        (b"1," * 300_000, read_table, "limits are"),
        (b"p edge 99999999999 1\ne 1 2\n", read_graph, "line 1: the graph"),
        (b"%%MatrixMarket matrix array real general\n900000 900000\n1\n", read_graph, "line 2"),
        (b"2000000000\n2000000000\n1\n", read_sdpa, "ends before"),
        (
            written(lambda file: np.save(file, np.eye(3))).replace(b"(3, 3), }" + b" " * 9, b"(3000000000, 3), }"),
            streamed,
            "damaged",
        ),
    ],
    ids=["workbook", "long line", "columns", "dimacs", "matrix market", "sdpa", "npy"],
)
def test_huge_sizes_are_refused_before_allocating(tmp_path, content, parse, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        parse(tmp_path / "file")


def test_a_parquet_file_is_refused_by_the_size_that_it_declares(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 10)
    FRAME.to_parquet(tmp_path / "file")
    with pytest.raises(InputError, match="5 or more rows"):
        read_table(tmp_path / "file")
