"""Runs a pure function many times: padding, chunks, threads, devices and checkpoints."""
