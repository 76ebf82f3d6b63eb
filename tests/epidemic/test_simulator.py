import math
import runpy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.conftest import ROOT
from tests.epidemic.reference import OUTBREAK, PARAMETERS, RD, course
from torchopt_lab import InputError
from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.modules import DELPHI


def test_reference_figures():
    found = DELPHI()(PARAMETERS, OUTBREAK, 120)
    assert [found.cases[-1], found.deaths[-1], found.D[-1]] == pytest.approx([78_904.64, 1_273.535, 6_367.673], 2e-5)


@settings(max_examples=12)
@given(
    st.floats(0.05, 2),
    st.floats(-30, 60),
    st.floats(3, 100),
    st.floats(0.02, 0.5),
    st.floats(0.05, 1),
    st.floats(1e3, 1e9),
)
def test_agrees_with_scipy_and_conserves_people(alpha, t0, k, tau, detection, people):
    parameters = PARAMETERS._replace(alpha=alpha, t0=t0, k=k, tau=tau)
    initial = Compartments(people, *(people * share for share in np.linspace(1e-3, 1e-4, 13)))
    found = torch.stack(DELPHI(detection=detection)(parameters, initial, 50))
    expected = course(parameters, initial, 50, pd=detection)
    assert ((found - expected).abs().amax(1) <= 5e-3 * expected.amax(1)).all()
    assert (found >= 0).all()
    assert found[:11].sum(0).tolist() == pytest.approx([initial.population] * 51, 1e-13)


def test_final_size_equation():
    final = DELPHI()(Parameters(0.6), OUTBREAK, 500, torch.ones(501, dtype=torch.float64)).S[-1]
    assert final == pytest.approx(brentq(lambda S: math.log(S / OUTBREAK.S) + 0.6 / RD * (1 - S / 1e7), 1, 9e6), 1e-5)


def test_gamma_as_a_function_or_as_daily_values():
    def line(time):
        return 1.5 - time / 30

    expected = course(PARAMETERS, OUTBREAK, 30, line)
    for gamma in (line, line(torch.arange(31.0, dtype=torch.float64))):
        torch.testing.assert_close(
            torch.stack(DELPHI()(PARAMETERS, OUTBREAK, 30, gamma)), expected, rtol=1e-3, atol=0.1
        )


def test_tracking_gradients_changes_no_value():
    alpha = torch.tensor([0.4, 0.9], dtype=torch.float64)
    plain, tracked = (DELPHI()(Parameters(own), OUTBREAK, 20) for own in (alpha, alpha.clone().requires_grad_()))
    torch.testing.assert_close(tracked, plain, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PARAMETERS._replace(k=0), OUTBREAK, 5), "k must be at least"),
        ((PARAMETERS._replace(alpha=50), OUTBREAK, 5), "infection rate"),
        ((PARAMETERS, Compartments(-1), 5), "S must be at least 0"),
        ((PARAMETERS, Compartments(0), 5), "population"),
        ((PARAMETERS, OUTBREAK, 10**9), "at most 3,650"),
        ((PARAMETERS, OUTBREAK, 5, torch.ones(5)), r"\(\.\.\., 6\)"),
        ((OUTBREAK, PARAMETERS, 5), "Pass a Parameters"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        DELPHI()(*arguments)


@pytest.mark.filterwarnings("ignore")
def test_the_example_learns():
    with torch.random.fork_rng():
        before, after = runpy.run_path(str(ROOT / "examples/learned_response.py"))["main"](epochs=5, days=20)
    assert after < before / 2
