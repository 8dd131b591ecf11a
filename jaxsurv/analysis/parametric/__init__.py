"""Parametric fits by formula and in batches, with their predictions and diagnostics."""

from jaxsurv.storage.first_pickles import former_names

__getattr__ = former_names(__name__)
