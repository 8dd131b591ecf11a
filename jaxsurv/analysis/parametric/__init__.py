"""Parametric fits by formula and in batches, with their predictions and diagnostics."""
