"""Optimisation problems as PyTorch layers. The layers themselves are in `torchopt_lab.modules`."""

import pkgutil

import lazy_loader

from torchopt_lab.core import former_names as _former_names

__version__ = "0.1.0"

# Without this a checkout in the working directory would hide the subpackages of an ordinary install.
__path__ = pkgutil.extend_path(__path__, __name__)

_former_names.register()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
