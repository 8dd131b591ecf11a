"""A fuzzer for the lanes: it writes random programs, and holds the lanes to XLA on each.

``vocabulary`` lists what people write, ``writing`` composes a program from it, ``judging`` runs
the program both ways, and ``shrinking`` cuts a failure down. ``faults`` puts old mistakes back, to
show that they would be found. ``make fuzz`` runs it for long.
"""
