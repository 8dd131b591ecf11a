"""Runs a pure function many times: back ends, the cache, chunks and executors."""
