import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab.files.tables.streams import open_stream


@given(
    st.integers(1, 9),
    st.integers(1, 9),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 32), st.integers(0, 32)), max_size=6),
)
def test_any_ranges_in_any_order_are_read_right(tmp_path, group, chunk, parquet, ranges):
    table, path = np.arange(90.0).reshape(30, 3), tmp_path / "table.npy"
    pd.DataFrame(table, columns=list("abc")).to_parquet(path, row_group_size=group) if parquet else np.save(path, table)
    stream = open_stream(path, chunk)
    stream.choose([2, 0])
    for start, stop in ranges:
        np.testing.assert_array_equal(stream.read(start, stop), table[start:stop][:, [2, 0]])
