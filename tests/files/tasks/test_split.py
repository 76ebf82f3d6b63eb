import numpy as np
import pytest
import torch

from torchopt_lab.files.formats.libsvm import read_libsvm
from torchopt_lab.files.tasks.classes import read_classes
from torchopt_lab.files.tasks.regression import read_regression
from torchopt_lab.files.tasks.split import Holdout

HOLDOUT = Holdout(0.2, seed=0)
HELD = HOLDOUT.mask(10)


def lines(training, held):
    return "".join((held if HELD[row] else training).format(row=row, odd=row % 2) + "\n" for row in range(10))


@pytest.mark.parametrize("read", [read_regression, read_classes])
def test_held_out_rows_are_encoded_by_what_the_training_rows_hold(table, read):
    data = read(table("x,gap,town,y\n" + lines("{row}.5,{row},t{odd},{odd}", "1000,,new,{odd}")), "y", (), HOLDOUT)
    mean = np.flatnonzero(~HELD).mean()
    assert data.scaling.mean[:2].tolist() == pytest.approx([mean + 0.5, mean])
    assert (data.held.X[:, 1] == mean).all() and not data.held.X[:, 2:].any()
    assert (len(data.training.y), len(data.held.y)) == (8, 2)


def test_a_run_of_format_1_learns_from_all_rows(table):
    rows = table("x,town,y\n" + lines("2,t{odd},{row}", "12,new,{row}"))
    data = read_regression(rows, "y", (), HOLDOUT._replace(learn_from_all=True))
    assert data.scaling.mean[0] == 4 and "town=new" in data.schema.names and len(data.training.y) == 8


def test_a_decimal_mark_is_settled_on_the_whole_column(table):
    rows = table("x;z;y\n" + lines("{row},5;0.5;{odd}", "1,250;0.5;{odd}"))
    assert torch.equal(read_classes(rows, "y", (), HOLDOUT).held.X[:, 0], torch.full((2,), 1.25).double())


def test_an_index_that_only_held_out_lines_use_is_no_feature(tmp_path):
    (tmp_path / "rows.svm").write_text(lines("{odd} 1:{row}.5", "{odd} 1:1 7:1"))
    assert read_classes(read_libsvm(tmp_path / "rows.svm"), None, (), HOLDOUT).schema.indices == [1]
