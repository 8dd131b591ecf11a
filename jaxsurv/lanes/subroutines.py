"""Long functions of single numbers, such as ``exp`` or a random hash, which a kernel may call.

Written out in place, such a function runs fastest, but each copy is a hundred instructions more to
compile. So only its first few uses in loops over rows are copies. The rest call one subroutine,
and a trial with thirty draws compiles about as fast as a trial with three.
"""

from collections.abc import Callable
from functools import wraps

from jaxsurv.lanes.graph import Node

Function = Callable[..., Node]


def subroutine(copies: int) -> Callable[[Function], Function]:
    """Let a kernel hold that many copies of a function, and call it everywhere else.

    The function's result must have the type of its first argument.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def use(*args: Node) -> Node:
            graph = args[0].graph
            copied_for = graph.copies.setdefault(function, set())
            in_a_pass = any(a.rows for a in args)
            if graph.is_subroutine or (in_a_pass and len(copied_for) < copies):
                copied_for.add(args)
            if args in copied_for:
                return function(*args)
            return graph.node("call", args[0].dtype, *args, info=function)

        return use

    return decorate
