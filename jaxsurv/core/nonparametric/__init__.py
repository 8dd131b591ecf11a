"""Risk sets, survival and incidence curves, rank tests, concordance, smoothing and imputation.

Start at ``risk_sets``, which counts who is at risk, and then ``kaplan_meier``. The formulas here
write r for the weight at risk at a time, d for the weight that has the event then, and S(t-) for a
curve just before t.
"""
