"""Censored survival data on JAX. ``import jaxsurv as js``; docs/reference.md lists every name."""

import lazy_loader

from jaxsurv import garbage
from jaxsurv.storage import first_pickles, registering  # noqa: F401  (each adds an import hook)

__version__ = "0.3.0"

# __init__.pyi lists the public names. Each is imported on first use, so that `jaxsurv --help` does
# not wait for JAX, nor a batch of fits for pandas.
_import_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# Such an import makes many objects and little garbage, so the collector waits until it is done.
__getattr__ = garbage.collecting_seldom()(_import_name)
