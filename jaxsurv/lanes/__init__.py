"""A compiler from a traced function of one replicate to vector machine code.

A processor's vector register has four or eight slots, called lanes, and one instruction acts on
them all. This compiler puts a different replicate in each lane, so it is ``vmap`` done in the
vector unit. It takes a jaxpr, breaks each array operation into operations on single numbers, fuses
those into as few passes over the rows as it can, and writes them as LLVM IR. It knows no
statistics. What it cannot compile raises ``Unsupported``, and the caller then uses XLA.

Here a function of one data set is compiled for any number of rows, and run on two data sets:

>>> import jax
>>> import numpy as np
>>> from jaxsurv import lanes
>>> def event_rate(time, event):
...     return event.sum() / time.sum()
>>> column = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), "float32")
>>> program = jax.make_jaxpr(event_rate)(column, column)
>>> target = lanes.host()
>>> kernel = lanes.build(program, [True, True], target.lanes, target)
>>> time = np.array([[1.0, 2.0, 5.0], [1.0, 1.0, 2.0]])
>>> event = np.array([[1.0, 0.0, 1.0], [1.0, 1.0, 1.0]])
>>> (rates,) = kernel(2, [time, event], symbols=(("n", 3),))
>>> rates.tolist()
[0.25, 0.75]

The two sums share one loop over the rows, and the two data sets share each instruction.

``kernel.build`` drives the compiler. Read ``graph`` first: it is the intermediate representation,
and defines the words that the other files use. A program passes through them in this order.

1. Lower each JAX primitive to a graph of operations on single numbers.
    rules          walks the jaxpr, and finds the rule for each primitive
    arrays         holds an array as nodes of the graph; ``lengths`` has its symbolic lengths
    arithmetic     rules for elementwise operations
    shapes         rules that only move elements
    indexing       rules for gathers, scatters and sorts
    sums           rules for totals, running totals and matrix products
    control        rules for calls, loops and branches, which ``loops`` puts in the graph
    threefry       rules for random bits
    definitions    primitives with no rule, written in plain JAX; ``matrices`` has the algebra
2. Expand and simplify, as each node is made.
    elementary     exp, log and the like as arithmetic, with ``polygamma`` and ``coefficients``
    subroutines    decides whether such a function is inlined or called
    rewrites       constant folding and algebraic identities
    graph          gives equal values one node
3. Schedule.
    schedule       fuses loops into passes, and chooses the values to keep between passes
    chains         splits a pass whose arithmetic is one long chain
    guards         finds the work that only one side of a select needs
4. Write LLVM IR.
    module         writes the kernel's frame
    writer         walks the schedule, and gives each node a register
    buffers        lays out memory, and writes the loads and stores
    turns          writes the loop of a pass, which the threads of a ``team`` may share
    procedures     work on a whole buffer, as the network in ``sorting`` does
    instructions   spells each instruction
5. Compile and run.
    machine        has LLVM make machine code, and loads it
    kernel         holds that code, and calls it on NumPy arrays
    self_check     tries a machine before its code is trusted
"""

# Importing these registers their rules.
from jaxsurv.lanes import arithmetic, control, indexing, shapes, sums, threefry  # noqa: F401
from jaxsurv.lanes.definitions import define
from jaxsurv.lanes.graph import Unsupported
from jaxsurv.lanes.kernel import Kernel, build
from jaxsurv.lanes.lengths import Symbols, length
from jaxsurv.lanes.machine import Target, host
from jaxsurv.lanes.rules import is_from_jax, is_key, live_equations
from jaxsurv.lanes.self_check import self_check

__all__ = [
    "Kernel",
    "Symbols",
    "Target",
    "Unsupported",
    "build",
    "define",
    "host",
    "is_from_jax",
    "is_key",
    "length",
    "live_equations",
    "self_check",
]
