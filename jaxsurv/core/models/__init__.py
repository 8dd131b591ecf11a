"""A user's own estimator, given as one function of one row.

``model`` is what the user writes, ``row_function`` traces and checks it, ``problem`` states it for
the solver that fits every regression, and ``smoothness`` makes sure that its sandwich is sound.
``solve`` is the way in.
"""
