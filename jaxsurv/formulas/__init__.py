"""From a formula and a table to checked arrays.

``model_frame("Surv(time, status) ~ log(age) + arm", table)`` gives a ``Frame``, which holds the
times, events, weights, strata and clusters. ``make_design(frame)`` then gives a ``Design``, which
holds the covariates. Both can repeat their work on new rows, for predictions. A formula means what
it does in R, so this folder has a small parser and evaluator of R's expressions; formulaic expands
the terms and codes the factors. Columns are judged here, where an error can name the column and the
row. The mathematics in ``core`` never raises on a bad value.

A formula passes through the files in this order. ``model_frame`` drives steps 1 to 4.

1. Read the text.
   ``tokens`` splits it into words, and puts a placeholder for each column's name.
   ``syntax`` makes a tree of one expression.
   ``parsing`` sorts the expressions into the outcome, terms, strata, offsets and clusters.
2. Take the columns.
   ``columns`` finds them in any kind of table.
   ``types`` and ``decimals`` make each one of a few plain types.
3. Compute the expressions.
   ``evaluation`` walks a tree, and keeps what it learns for new rows, such as levels and knots.
   ``operators`` has R's arithmetic, and ``functions`` lists what can be called, of which
   ``factors`` and ``bases`` hold the longer ones. ``python_calls`` reaches NumPy and pandas.
   ``penalised`` has ``ridge``, ``pspline`` and ``frailty``.
   ``missing`` refuses or drops the rows in which a result is missing.
   ``learning`` sees that a subject with many rows counts once in what is learned.
4. Check the results, with the tools of ``checks``.
   ``outcome`` reads Surv(...), with ``causes`` for competing risks.
   ``response`` reads a plain left side, as in ``y ~ x``.
   ``subjects`` finds whose each row is, and ``pieces`` joins a subject's rows.
5. Build the covariates.
   ``terms`` expands the algebra, and ``design`` makes the matrix.
   ``varying`` adds covariates for a family's other parameters, and ``penalised_design`` those that
   have a penalty.
6. Predict.
   ``new_columns`` gives new data the fitted types, and steps 3 and 5 run again.

Four files stand aside. ``batch_arrays`` checks the plain arrays of the ``_many`` functions.
``notices`` gives warnings. For stored fits, ``trust`` says whether a formula is safe to evaluate,
and ``first_meaning`` evaluates those of version 0.1.0.
"""
