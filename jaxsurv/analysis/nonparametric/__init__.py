"""Kaplan-Meier and incidence curves, log-rank tests, concordance and imputation.

These files check the user's data, run the functions of ``core.nonparametric``, and label what they
return. A fitted curve is kept as the core's own record, with NumPy arrays in it.
"""
