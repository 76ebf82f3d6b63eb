import math
from collections import defaultdict
from statistics import fmean

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.completion import reference
from torchopt_lab import InputError, Observed


def assert_holds(observed, matrix):
    torch.testing.assert_close(observed.to_dense(), matrix, equal_nan=True)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), st.integers(-3, 3)), max_size=25))
def test_entries_in_any_order_are_sorted_and_repeats_averaged(entries):
    groups, expected = defaultdict(list), torch.full((5, 4), math.nan)
    for row, col, value in entries:
        groups[row, col].append(value)
        expected[row, col] = fmean(groups[row, col])
    observed = Observed.from_coo(*([entry[part] for entry in entries] for part in range(3)), (5, 4))
    assert list(zip(observed.rows.tolist(), observed.cols.tolist(), strict=True)) == sorted(groups)
    assert_holds(observed, expected)


def test_stored_zeros_of_sparse_matrices_are_observed():
    expected = torch.tensor([[0.0, math.nan], [math.nan, 2.0]], dtype=torch.float64)
    coo = torch.sparse_coo_tensor([[0, 1], [0, 1]], [0.0, 2.0], dtype=torch.float64, check_invariants=True)
    for matrix in (coo, scipy.sparse.csc_array(([0.0, 2.0], ([0, 1], [0, 1])))):
        assert_holds(Observed.from_sparse(matrix), expected)


def test_take_rows_keeps_their_order_and_repeats():
    matrix = reference.holed(0)
    assert_holds(Observed.from_dense(matrix).take_rows([5, 0, 5]), matrix[[5, 0, 5]])


def test_gradients_reach_repeated_values():
    values = torch.tensor([1.0, 3.0, 5.0], requires_grad=True)
    Observed.from_coo([1, 0, 1], [0, 0, 0], values, (2, 1)).values.sum().backward()
    assert values.grad.tolist() == [0.5, 1.0, 0.5]


def test_indices_whose_product_passes_int32():
    observed = Observed.from_coo([99_999, 3], [99_999, 7], [1.0, 2.0], (100_000, 100_000))
    assert (observed.rows.tolist(), observed.cols.tolist()) == ([3, 99_999], [7, 99_999])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [2], [1.0], (1, 2)), "cols holds the index 2"),
        (([-1], [0], [1.0], (1, 2)), "rows holds the index -1"),
        (([0.5], [0], [1.0], (1, 2)), "integer"),
        (([0], [0], [math.nan], (1, 2)), "values"),
        (([0, 0], [0], [1.0], (1, 2)), "one length"),
        (([0], [0], ["a"], (1, 2)), "numbers"),
        (([0], [0], [1.0], (10**12, 2)), "at most"),
    ],
)
def test_bad_entries_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Observed.from_coo(*arguments)
