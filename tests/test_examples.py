"""Runs the training examples briefly."""

import pytest
import torch

from examples import cold_start, few_shot, learned_features, meta_learning


@pytest.fixture(autouse=True)
def leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        yield
    assert not list(tmp_path.iterdir())


def test_meta_learning_soon_beats_fixed_features():
    scores = meta_learning.main(steps=60, trials=100, tries=1)
    assert scores["meta-learned"] < 0.8 * scores["Gaussian bumps"] < 0.5 * scores["raw input"]


def test_meta_learning_moves_the_ridge():
    torch.manual_seed(0)
    tasks = meta_learning.tasks(8)
    start, moved = (meta_learning.meta_trained(*tasks, steps=2, rate=rate)[1] for rate in (0.0, 0.1))
    assert abs(moved / start - 1) > 0.02


def test_cold_start_beats_having_no_features(capsys):
    scores = cold_start.main(users=100, steps=50, tries=1)
    assert 0.8 < scores["learned features"] < scores["no features"] - 0.02
    assert f"{scores['learned features']:.4f}" in capsys.readouterr().out


def test_few_shot_classifies_unseen_digits_and_repeats():
    scores, again = (few_shot.main(steps=2, trials=9, tries=1) for _ in range(2))
    assert scores == again
    assert min(scores.values()) > 0.8


def test_few_shot_gradient_reaches_the_network_through_the_svm_alone():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 8))
    model = few_shot.FewShot(network, lambda shots, queries: few_shot.svm_head(shots, queries.detach(), C=10.0))
    batch = torch.randn(2, few_shot.WAYS, few_shot.SHOTS + few_shot.QUERIES, 8, 8)
    model.training_step(batch).backward()
    assert network[1].weight.grad.norm() > 0.01


def test_episodes_hold_distinct_images_of_the_given_classes():
    labels = torch.arange(200) % 10
    drawn = few_shot.episodes(torch.arange(200), labels, torch.tensor([1, 4, 7, 8]), 20)
    assert set(labels[drawn].unique().tolist()) == {1, 4, 7, 8}
    assert (labels[drawn] == labels[drawn[..., :1]]).all()
    assert all(len(episode.unique()) == episode.numel() for episode in drawn)


def test_learned_features_scores_the_truth_best():
    scores = learned_features.main(steps=3, trials=10, tries=1)
    assert min(scores, key=scores.get) == "true directions"
    assert scores["learned through the layer"] != scores["raw columns, sparse"]


def test_feature_map_moves_towards_the_true_directions():
    torch.manual_seed(0)
    truth, model = torch.eye(learned_features.WIDTH), learned_features.FeatureMap(rate=0.0)
    model.directions.data += 0.1 * torch.randn_like(truth)
    before, optimizer = (model() - truth).norm(), torch.optim.SGD(model.parameters(), lr=0.05)
    for _ in range(10):
        optimizer.zero_grad()
        model.training_step(learned_features.tasks(truth, 8)).backward()
        optimizer.step()
    assert (model() - truth).norm() < 0.8 * before
