"""What the modules share."""

from torch import Tensor, nn


def hold(module: nn.Module, name: str, value: Tensor | float | None, *, persistent: bool = True) -> None:
    """Keeps a constructor argument on a module: a parameter is trained, and any other tensor moves with the module."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        # A copy, so that `load_state_dict` never writes into the caller's tensor; gradients still pass through it.
        module.register_buffer(name, value if value.requires_grad else value.clone(), persistent=persistent)
    else:
        setattr(module, name, value)
