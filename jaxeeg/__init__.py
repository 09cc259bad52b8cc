"""Differentiable state-space methods for EEG.

__init__.pyi lists the public names. They load on first use, so that
importing jaxeeg loads neither JAX, MNE nor matplotlib.
"""

import lazy_loader

from jaxeeg import source_state  # noqa: F401  (it must run before any other module is loaded)

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
