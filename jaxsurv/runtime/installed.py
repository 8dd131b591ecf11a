"""Identify the installed code of jaxsurv and JAX."""

import hashlib
from functools import cache
from pathlib import Path

import jax

import jaxsurv


@cache
def build() -> str:
    """A name for the code that does the tracing. Digests can be compared only within one build.

    It covers all of jaxsurv's source, since an edited checkout keeps its version number.
    """
    source = hashlib.sha256()
    for path in sorted(Path(jaxsurv.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    return f"jaxsurv {jaxsurv.__version__}+{source.hexdigest()[:12]}, jax {jax.__version__}"
