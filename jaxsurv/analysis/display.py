"""How results are shown."""

import html

import pandas as pd


def as_html(head: list[str], table: pd.DataFrame, notes: list[str], index: bool = True) -> str:
    """A table between lines of text, for a notebook. No text can act as HTML or mathematics."""
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (head, notes))
    body = table.to_html(float_format="{:.5g}".format, na_rep="", index=index)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{body}<p>{below}</p></div>'


def as_text(head: list[str], table: pd.DataFrame, notes: list[str]) -> str:
    """The same for a terminal, without the index."""
    body = table.to_string(index=False, float_format="{:.5g}".format)
    return "\n".join([*head, "", body, "", *notes])
