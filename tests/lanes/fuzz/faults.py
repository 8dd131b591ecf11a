"""Mistakes that the lanes once made. Each can be put back, to show that the fuzzer finds it."""

from unittest.mock import patch

from jaxsurv.lanes import elementary, graph, instructions, rewrites

_node, _extreme = graph.Graph.node, instructions.Assembler.extreme


def _sharing_writes(self, op, dtype, *args, **options):
    if op != "write":
        return _node(self, op, dtype, *args, **options)
    writes, key = vars(self).setdefault("writes", {}), (args, options["info"])
    if key not in writes:
        writes[key] = _node(self, op, dtype, *args, **options)
    return writes[key]


def _first_of_equals(self, op, a, b):
    return self.select(self.binary("eq", a, b), a, _extreme(self, op, a, b))


def _masking_each_number(self, op, dtype, *args):
    for x, other in (args, args[::-1]) if op == "mul" else ():
        if x.op == "convert" and x.args[0].dtype == "bool":
            return x.args[0].select(other, 0)
    return self.simplified(op, dtype, args)


FAULTS = {
    "shared-writes": patch.object(graph.Graph, "node", _sharing_writes),
    "adding-zero": patch.dict(rewrites.IDENTITIES, {("float", "add", "0.0"): lambda x, _: x}),
    "unsigned-log1p": patch.object(elementary, "_zero_kept", lambda x, value: value),
    "unordered-zeros": patch.object(instructions.Assembler, "extreme", _first_of_equals),
    "inexact-roots": patch.object(elementary, "_snapped", lambda value, near, error: value),
    "masks-everywhere": patch.object(graph.Graph, "operation", _masking_each_number),
}
