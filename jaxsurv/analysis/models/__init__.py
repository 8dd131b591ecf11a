"""A user's own estimator, on a table and on many data sets."""
