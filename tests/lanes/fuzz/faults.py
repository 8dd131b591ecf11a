"""Mistakes that the lanes once made. Each can be put back, to show that the fuzzer finds it."""

from unittest.mock import patch

from jaxsurv.lanes import elementary, graph, instructions, rewrites

_sound_node = graph.Graph.node
_sound_extreme = instructions.Assembler.extreme


def _sharing_writes(self, op, dtype, *args, **options):
    """Hash-cons writes as well, so that two equal updates of one place count once."""
    if op != "write":
        return _sound_node(self, op, dtype, *args, **options)
    writes = vars(self).setdefault("writes", {})
    key = args, options["info"]
    if key not in writes:
        writes[key] = _sound_node(self, op, dtype, *args, **options)
    return writes[key]


def _first_of_equals(self, op, a, b):
    """Take a minimum or maximum with no regard to the sign of a zero."""
    return self.select(self.binary("eq", a, b), a, _sound_extreme(self, op, a, b))


def _masking_each_number(self, op, dtype, *args):
    """Make a false condition times NaN give 0 everywhere, and not only where XLA does."""
    if op == "mul":
        for x, other in (args, args[::-1]):
            if x.op == "convert" and x.args[0].dtype == "bool":
                return x.args[0].select(other, 0)
    return self.simplified(op, dtype, args)


FAULTS = {
    "shared-writes": patch.object(graph.Graph, "node", _sharing_writes),
    # x + 0.0 is not x, if x is -0.0.
    "adding-zero": patch.dict(rewrites.IDENTITIES, {("float", "add", "0.0"): lambda x, _: x}),
    # log1p(-0.0) and expm1(-0.0) lose their sign.
    "unsigned-log1p": patch.object(elementary, "_zero_kept", lambda x, value: value),
    "unordered-zeros": patch.object(instructions.Assembler, "extreme", _first_of_equals),
    # A power such as 100^0.5 may be off in its last digit.
    "inexact-roots": patch.object(elementary, "_snapped", lambda value, near, error: value),
    "masks-everywhere": patch.object(graph.Graph, "operation", _masking_each_number),
}
