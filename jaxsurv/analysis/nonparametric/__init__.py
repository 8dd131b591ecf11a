"""Kaplan-Meier and incidence curves, log-rank tests, concordance and imputation."""
