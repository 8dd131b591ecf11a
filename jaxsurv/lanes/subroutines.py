"""Decide whether a long function of numbers, such as ``exp`` or a hash, is inlined or called.

Inlined, such a function runs fastest, but each copy is a hundred instructions more to compile. So
only its first few uses in loops over rows are inlined. The rest call one subroutine, and a trial
with thirty draws compiles about as fast as a trial with three.
"""

from collections.abc import Callable
from functools import wraps

from jaxsurv.lanes.graph import Node

Function = Callable[..., Node]


def subroutine(copies: int) -> Callable[[Function], Function]:
    """Let a kernel inline that many copies of a function, and call it everywhere else.

    The function's result must have the type of its first argument.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def inline_or_call(*args: Node) -> Node:
            graph = args[0].graph
            # The same arguments give the same nodes again, so a repeat is not a further copy.
            inlined_for = graph.inlined.setdefault(function, set())
            runs_for_each_row = any(a.indices for a in args)
            # A subroutine calls no other: the writer collects only those that the kernel calls.
            if graph.is_subroutine or (runs_for_each_row and len(inlined_for) < copies):
                inlined_for.add(args)
            if args in inlined_for:
                return function(*args)
            return graph.node("call", args[0].dtype, *args, info=function)

        return inline_or_call

    return decorate
