"""From a formula and a table to checked arrays. Input is judged here, and only here."""
