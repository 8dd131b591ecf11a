"""What an estimator or a test does in large samples, found by integration and not by simulation.

``setting`` says who is in the study. ``population`` turns that into the share of subjects who have
each outcome on a grid of times, which is an infinitely large data set. An estimate (``estimates``)
or a test statistic (``z_statistics``) of that data set is its own limit, and its derivative in the
shares gives its variance. ``asymptotics`` and ``power`` are what users call.
"""
