"""From a formula and a table, through checked arrays and the core, to result objects."""
