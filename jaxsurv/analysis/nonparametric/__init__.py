"""Kaplan-Meier curves, log-rank tests, concordance and imputation."""
