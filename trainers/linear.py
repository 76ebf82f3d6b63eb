"""What the modules that fit a linear model share."""

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import read_examples
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.result import Status
from torchopt_lab.trainers.driver import SolverModule
from torchopt_lab.trainers.tables import RowData, TableShard


class LinearModule(SolverModule[TableShard]):
    data_kind = RowData

    def checked_width(self, shard: TableShard) -> int:
        """The columns of X, once every process's rows have passed the layers' own check."""
        shapes = [tuple(tensor.shape[1:]) for tensor in shard.rows.tensors]
        if len(shapes) not in (2, 3) or len(shapes[0]) != 1 or any(shapes[1:]):
            raise InputError(
                f"{type(self).__name__} needs X (n, p), y (n,) and optionally weights (n,), not rows of {shapes}."
            )
        # The data module has already looked at every value of X.
        self.processes.all_or_none(lambda: read_examples(*shard.rows.tensors, scan=False, shard=True))
        return shapes[0][0]

    def in_users_units(self) -> LinearModel:
        scaling = self.shard.scaling
        return self.result.solution if scaling is None else scaling.in_original_units(self.result.solution)

    @property
    def status_name(self) -> str:
        return Status(int(self.result.status)).name.lower()
