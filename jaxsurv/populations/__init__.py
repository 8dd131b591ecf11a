"""True distributions and censoring designs: draw from them, or integrate over them.

A *truth* is a distribution of lifetimes, and a *design* says how they are censored. ``law`` and
``censoring`` say what each must offer, and ``sampling`` draws a data set from one of each.

A *history* has several rows for each subject. ``multistate`` and ``changing`` describe its states
and its covariates, ``history_draws`` draws it, and ``history`` is the result.
"""
