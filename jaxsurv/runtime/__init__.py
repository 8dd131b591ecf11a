"""Compile a pure function and run it, once or for many replicates.

``core`` says what to compute, and this package gets it computed. NumPy arrays and a JAX function
go in, and NumPy arrays come out. In between, the function is traced to a jaxpr, compiled by one of
two back ends (our own ``lanes``, or JAX's XLA), and kept on disk so that the next process need not
compile it. Nothing here knows any statistics.

>>> import numpy as np
>>> from jaxsurv.runtime.compiling import run
>>> def rate(time, event, *, per):
...     return {"rate": per * event.sum() / time.sum()}
>>> run(rate, np.array([2.0, 3.0, 5.0]), np.array([1.0, 0.0, 1.0]), per=100)
{'rate': array(20.)}

One data set, or a batch of them, passes through the files in this order:

    padding      rounds the number of rows up, so that data sets of similar size share code
    compiling    ``run`` is the way in for one data set
    mapping      ``map_replicates`` is the way in for many
    templates    traces the function once, with the number of rows as a symbol
    backends     chooses between lanes and XLA, and has lanes compile
    batching     for XLA, turns a function of one replicate into a program for many
    xla          has XLA compile
    cache        keeps compiled code on disk, under the name of the build from ``installed``
    executing    hands ranges of replicates to threads, or to a cluster

A study's trial is the user's own code around calls of our estimators. Before ``backends``, it
passes through these:

    outlines     records each call of an estimator as one equation, without tracing into it
    equations    reads the trial's jaxpr as one list, with the walker in ``core/jaxprs.py``
    splitting    cuts that list into the estimators and the code between them
    stages       runs those pieces in turn, each on the back end that suits it
"""
