"""From checked arrays, through the core, to result objects."""
