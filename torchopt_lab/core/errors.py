"""What the package raises and warns."""


class InputError(ValueError):
    """An argument or file cannot be used. The message names it, the cause and a remedy."""


class SolveError(RuntimeError):
    """A layer was called on a problem that is infeasible or unbounded, or on which the solver failed."""


class LimitWarning(UserWarning):
    """A layer returned its best answer so far, short of the tolerance."""
