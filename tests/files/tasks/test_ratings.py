from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab import InputError
from torchopt_lab.files.tables.dates import read_moments
from torchopt_lab.files.tables.reader import table_from_frame
from torchopt_lab.files.tasks.ratings import Ratings
from torchopt_lab.files.tasks.roles import find_roles


@pytest.mark.parametrize(
    ("header", "roles"),
    [
        ("Rating,timestamp,Movie ID,user_id", [3, 2, 0]),
        (",who,what,liked", [1, 2, 3]),
        ("who,what,liked,date", [0, 1, 2]),
        ("product,customer,stars,price", [1, 0, 2]),
    ],
)
def test_the_columns_of_a_ratings_file_are_found(table, header, roles):
    assert find_roles(table(f"{header}\n1,2,3,4\n5,6,7,8\n"), ()) == roles


def test_columns_that_cannot_be_told_apart_need_flags(table):
    unclear = table("a,b,c,d\n1,2,3,4\n5,6,7,8\n")
    with pytest.raises(InputError, match="--value"):
        find_roles(unclear, ())
    assert find_roles(unclear, ("d", "A", "2")) == [3, 0, 1]


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 2**31 - 1]), st.integers(1, 5))), st.booleans())
def test_merging_agrees_with_a_group_by(lines, add):
    frame = pd.DataFrame(lines, columns=["row", "col", "value"], dtype=np.int32).assign(time=range(len(lines)))
    frame["row"] *= 2**29
    merged = Ratings(*(frame[name].to_numpy() for name in frame)).merged(add=add)
    expected = frame.groupby(["row", "col"]).agg({"value": "sum" if add else "mean", "time": "max"}).reset_index()
    np.testing.assert_allclose(np.column_stack([merged.rows, merged.cols, merged.values, merged.times]), expected)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%b %d %Y %I:%M %p", "%s"]
)
@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=8, unique=True))
def test_times_are_put_in_order_however_they_are_written(form, minutes):
    moments = [datetime(2020, 1, 25) + timedelta(minutes=count) for count in [0, *minutes]]
    table = table_from_frame(pd.DataFrame({"when": [moment.strftime(form) for moment in moments]}), "times")
    assert np.argsort(read_moments(table, 0), stable=True).tolist() == np.argsort(moments, stable=True).tolist()
