"""Each trainer steps, checkpoints and resumes on another device."""

import pytest
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from tests.pretend_cuda import CUDA, pretend_cuda
from tests.trainers.fitting import fit
from tests.trainers.problems import PROBLEMS
from torchopt_lab import InputError
from torchopt_lab.trainers import SolverCheckpoint


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


class OnTheDevice(SingleDeviceStrategy):
    """Lightning's own CUDA accelerator asks for a driver, so only the module's device is changed."""

    def model_to_device(self):
        self.model.to(CUDA)


@pytest.mark.parametrize(
    "name", [name for name in PROBLEMS if not name.endswith(("stochastic", "optcomplete", "strong"))]
)
def test_a_trainer_runs_on_the_device(name, tmp_path):
    expected, keeping = (
        PROBLEMS[name](rows=41)[2](),
        {"callbacks": [SolverCheckpoint(tmp_path)], "enable_checkpointing": True},
    )
    with pretend_cuda():
        fit(*PROBLEMS[name](rows=41)[:2], strategy=OnTheDevice(), max_epochs=1, **keeping)
        found = fit(
            *PROBLEMS[name](rows=41)[:2], tmp_path / "last.ckpt", strategy=OnTheDevice(), max_epochs=10**4
        ).result
        assert found.objective.is_cuda
        assert found.objective.item() == pytest.approx(expected.objective.item(), rel=1e-4)


def test_a_device_without_float64_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r'mps.*float64.*accelerator="cpu"'):
        fit(*PROBLEMS["svm-newton"]()[:2], strategy=SingleDeviceStrategy("mps"), accelerator=AnyDevice())
