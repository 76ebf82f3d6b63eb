# The public names. Each is imported on first use.
from .completion.observed import Observed as Observed
from .core.errors import InputError as InputError
from .core.errors import LimitWarning as LimitWarning
from .core.errors import SolveError as SolveError
from .core.linear import LinearModel as LinearModel
from .core.result import Record as Record
from .core.result import Result as Result
from .core.result import Status as Status
from .core.storage import load as load
from .core.storage import save as save

__version__: str
