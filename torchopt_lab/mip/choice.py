"""The backends, by the name that `backend=` takes."""

from torchopt_lab.mip.backend import Backend
from torchopt_lab.mip.cbc import Cbc
from torchopt_lab.mip.highs import Highs

BACKENDS: dict[str, type[Backend]] = {"cbc": Cbc, "highs": Highs}
