"""Simulation studies: grids, trials and performance measures."""
