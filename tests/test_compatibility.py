"""A program written against a release keeps working: names are added, never removed, renamed or reordered."""

import json
import pickle

import pytest

from tests.contract.case import as_tuple
from tests.contract.suite import assert_close, cases
from tests.public_surface import surface
from tests.test_imports import ROOT

NEW_DEFAULTS = {"'newton'": "'auto'"}
"""The SVM's default still solves the same problem to the same gap, by a method that it now chooses."""


def with_todays_default(name, entry):
    is_svm = entry[0] == "method" and "SVM" in name
    return [*entry[:-1], NEW_DEFAULTS.get(entry[-1], entry[-1])] if is_svm else entry


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/public-surface-*.json")), ids=lambda path: path.stem)
def test_every_released_name_and_flag_takes_what_it_took(path):
    today, released = surface(), json.loads(path.read_text())
    assert not released.keys() - today.keys()
    for name, entries in released.items():
        before = [with_todays_default(name, entry) for entry in entries]
        positional = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert not [one for one in before if one not in today[name]], name
        assert all(default is not None for *_, default in (one for one in today[name] if one not in before)), name


PICKLED = pickle.loads((ROOT / "tests/fixtures/layers-0.1.0.pickle").read_bytes())


@cases(lambda case: case.name in PICKLED)
def test_a_layer_that_the_release_pickled_still_answers(case):
    layer, inputs = pickle.loads(PICKLED[case.name]), case.inputs(0)
    assert_close(case.outputs(layer, inputs), as_tuple(case.reference(layer, *inputs)), case.accuracy)
    if case.fit is not None:
        case.fit(layer, *inputs)
