"""Runs the examples of decision-focused learning briefly."""

import pytest
import torch

from examples import decision_focused, shortest_path


@pytest.mark.parametrize(("example", "steps"), [(shortest_path, 150), (decision_focused, 40)], ids=["path", "knapsack"])
def test_training_through_the_layer_beats_squared_error(example, steps, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        (scores,) = example.main(steps=steps, seeds=1)
    baseline, learned = scores.values()
    assert 0 < learned < baseline
    assert f"{learned:.1%}" in capsys.readouterr().out and not list(tmp_path.iterdir())
