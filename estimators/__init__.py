"""Models that take data frames and raw ids, and answer in the user's own names and units."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
