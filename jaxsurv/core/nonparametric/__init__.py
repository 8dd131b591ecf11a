"""Risk sets, survival and incidence curves, rank tests, concordance, smoothing and imputation."""
