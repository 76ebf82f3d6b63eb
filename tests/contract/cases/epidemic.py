import torch

from tests.contract.case import Case, Units
from tests.epidemic import reference as delphi
from tests.vaccine import reference as vaccine
from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.modules import DELPHI, VaccineAllocation
from torchopt_lab.vaccine import Outlook

DAYS = 3


def delphi_inputs(seed):
    parameters = [0.6 + 0.1 * seed, 2, 10, 0.5, 1, 10, 0.1, 0.03, 0.02]
    return tuple(torch.tensor(values, dtype=torch.float64) for values in (parameters, [100, 3, 2 + seed]))


def vaccine_inputs(seed):
    outlook = vaccine.outlook(seed, regions=1, days=DAYS)
    return (*outlook, 100 * outlook.mortality)


CASES = [
    Case(
        name="DELPHI",
        build=DELPHI,
        inputs=delphi_inputs,
        call=lambda model, values, people: torch.stack(
            model(Parameters(*values.unbind(-1)), Compartments(*people.unbind(-1)), DAYS), -2
        ),
        reference=lambda model, values, people: delphi.course(values, Compartments(*people), DAYS),
        accuracy=1e-4,
        units=Units((0, 1), (1,)),
    ),
    Case(
        name="VaccineAllocation",
        build=lambda: VaccineAllocation(blocking=0.5),
        inputs=vaccine_inputs,
        call=lambda model, *inputs: model(Outlook(*inputs[:-1]), inputs[-1]).deaths,
        reference=lambda model, *inputs: vaccine.deaths(Outlook(*inputs[:-1]), inputs[-1], blocking=0.5)[0],
        units=Units((1, 1, 1, 1, 1, 0, 0, 0, 1), (1,)),
    ),
]
