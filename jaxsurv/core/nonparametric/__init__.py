"""Risk sets, Kaplan-Meier, rank tests, concordance, smoothing and imputation."""
