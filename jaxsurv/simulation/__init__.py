"""Run a simulation study: a trial, repeated many times in each cell of a grid.

A *trial* is the user's JAX function from a random key and a cell's values to a dict of numbers. A
*cell* is one combination of the grid's values, a *replicate* is one run of the trial, and a *unit*
is a range of one cell's replicates, which a worker computes and a checkpoint stores. A trial and a
grid go in. Tables of performance measures come out, with every failed replicate counted.

>>> import jax
>>> from jaxsurv.simulation.study import simulate
>>> def trial(key, mu):
...     return {"estimate": mu + jax.random.normal(key) / 100}
>>> results = simulate(trial, {"mu": [1.0, 2.0]}, replicates=100)
>>> results.summary(truth="mu")[["mu", "replicates", "failures", "empirical_se"]].round(2)
    mu  replicates  failures  empirical_se
0  1.0         100         0          0.01
1  2.0         100         0          0.01

``study`` holds ``simulate``, which takes the work through the other files in this order:

    grid         lists the cells, and names each so that its draws depend on nothing else
    tracing      traces the trial, as few times as the cells allow
    program      holds one trace, and has ``runtime`` run it for a unit
    outputs      turns what the trial returns into named columns
    diagnosis    adds outputs that say why a replicate failed
    comparisons  follows a comparison with NaN to the outputs, for ``diagnosis``
    failed_draws finds the outputs that would hide a draw that is NaN, for ``diagnosis``
    mistakes     explains habits from R or NumPy that do not work in a trial
    keys         warns of a random key that is used twice
    resuming     checks that a checkpoint holds this study
    collecting   adds each finished unit to its cell's totals, and makes the tables
    failures     decides which replicates failed, and counts them by reason
    results      is what the user gets back

These serve the results:

    targets      works out which outputs a summary is of
    performance  computes bias, coverage and the rest, with their Monte Carlo errors
    moments      keeps the running moments behind those
    replaying    gives back one replicate's data
    planning     says how many replicates a study needs

``diagnosis`` with its two helpers, ``mistakes`` and ``keys`` are guards. A guard that meets what it
does not know, as it may in a newer JAX, stands aside and logs that. It never stops a study.
"""
