"""Keeps `DistributedDataParallel` from overwriting the layers' buffers with those of its first process.

It does so before every forward pass, which suits running averages but not accounts or a fit. Only the outermost module
can name exceptions, and that is the user's, so ours are added at the moment when the wrapper takes that module in.
"""

from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel


def on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """For `register_module_module_registration_hook`. It leaves alone every model that holds none of our layers."""
    if not isinstance(parent, DistributedDataParallel) or name != "module" or child is None:
        return
    if buffers := dict(_layers_buffers(child)):
        # The wrapper is about to copy the first process's parameters, and half of a fit would be no model at all.
        parent.parameters_to_ignore.update(path for path, follows in buffers.items() if not follows)
        wrapper: Any = parent

        def after_the_copy(*arguments: Any, **options: Any) -> None:
            """Stands in once for the constructor's next step. The buffers to send are listed already, so again."""
            del wrapper._ddp_init_helper
            wrapper.parameters_to_ignore.update(buffers)
            wrapper._assign_modules_buffers()
            wrapper._ddp_init_helper(*arguments, **options)

        wrapper._ddp_init_helper = after_the_copy


def _layers_buffers(model: nn.Module) -> Iterator[tuple[str, bool]]:
    """Each one's path, even if it is None for now, and whether it must follow the parameters."""
    for prefix, module in model.named_modules():
        if (following := getattr(type(module), "_fitted_with_parameters", None)) is not None:
            yield from ((f"{prefix}.{name}".lstrip("."), name in following) for name in module._buffers)
