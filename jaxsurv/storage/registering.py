"""Make each class that ``pickles.HOMES`` lists pickle through ``pickles.restore``.

The classes know nothing of storage, so it is done from here. But importing them all would make
``import jaxsurv`` wait for JAX and pandas. So each is registered when its module is first imported,
which Python lets a finder on ``sys.meta_path`` observe.
"""

import copyreg
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from jaxsurv.storage.pickles import classes_by_module, reduced

_CLASSES = classes_by_module()


class _RegisteringLoader(Loader):
    """Runs a module with its usual loader, and then registers the classes in it."""

    def __init__(self, usual: Loader) -> None:
        self._usual = usual

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._usual  # tracebacks ask it for the source
        self._usual.exec_module(module)
        for name, kind in _CLASSES[module.__name__].items():
            # copyreg matches the exact class, so a user's subclass is pickled in the usual way.
            copyreg.pickle(getattr(module, name), partial(reduced, kind))


class _Watcher(MetaPathFinder):
    """Lets the other finders find a module that holds such a class, and wraps its loader."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in _CLASSES:
            return None
        for finder in sys.meta_path:
            if type(finder).__module__ == __name__:  # itself, or a twin from a reload
                continue
            spec = finder.find_spec(fullname, path, target)
            if spec is not None and spec.loader is not None:
                spec.loader = _RegisteringLoader(spec.loader)
                return spec
        return None


sys.meta_path.insert(0, _Watcher())
