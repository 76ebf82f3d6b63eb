from pathlib import Path

import pandas as pd
import pytest
import torch

from torchopt_lab import save
from torchopt_lab.modules import LinearPredictor

FIXTURES = Path(__file__).parent.parent / "fixtures"
REGRESSION, ROWS = FIXTURES / "regression-v1.pt", FIXTURES / "regression-v1.csv"


def test_a_regression_of_format_1_still_predicts(command):
    assert command.json("predict", REGRESSION, ROWS, "--out", "out.csv")["rmse"] < 1e-9


def test_a_classifier_of_format_1_still_predicts(command):
    Path("new.csv").write_text("Colour,Length\nyellow,19\nred,2\n")
    found = command.json("predict", FIXTURES / "classes-v1.pt", "new.csv", "--out", "p.csv")
    assert pd.read_csv("p.csv")["prediction"].tolist() == ["banana", "cherry"]
    assert (found["status"], found["accuracy"]) == ("optimal", None)


def test_the_lines_come_back_in_their_order_with_a_prediction(command):
    given = pd.read_csv(ROWS)[::-1].reset_index(drop=True).assign(remark="kept")
    given.to_csv("new.csv", index=False)
    assert command.json("predict", REGRESSION, "new.csv", "--out", "out.csv")["predictions"] == len(given)
    written = pd.read_csv("out.csv")
    assert written.columns[-1] == "prediction"
    pd.testing.assert_frame_equal(written.iloc[:, :-1], given)


@pytest.mark.parametrize(
    ("metadata", "message"), [({}, "holds no ids or column names"), ({"task": "unheard of"}, "newer torchopt-lab")]
)
def test_a_model_that_cannot_read_a_file_is_refused(command, metadata, message):
    model = LinearPredictor(torch.ones(2), torch.zeros(()))
    model.metadata = metadata
    save(model, "model.pt")
    assert message in command.refusal("predict", "model.pt", ROWS, "--out", "out.csv")


def test_other_refusals(command):
    Path("other.csv").write_text("p,q\n1,2\n")
    assert "lacks the column" in command.refusal("predict", REGRESSION, "other.csv", "--out", "out.csv")
    assert "takes no --ratings" in command.refusal("predict", REGRESSION, ROWS, "--ratings", ROWS, "--out", "out.csv")
    assert "other.csv" in command.refusal("predict", "other.csv", ROWS, "--out", "out.csv")
    assert not Path("out.csv").exists()
