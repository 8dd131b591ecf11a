"""Read users' files, and the bundled data.

``read_table(path)`` takes a file as people really save it, with titles above the header, decimal
commas or dates in any order, and gives a pandas table with proper types. Where a file could be read
in two ways it never guesses, but says which argument would settle the matter.

A file passes through these in order. ``tables`` drives them all, and also writes CSV.

1. ``packed`` reads the bytes, and unpacks gzip, bzip2, xz and zip.
2. One of three readers takes over.
   ``typed`` reads Parquet, SAS, Stata, SPSS and R, whose columns have types already. They are done.
   ``delimited`` finds the encoding and the separator of text, and splits it into a grid of cells.
   ``workbooks`` makes the same grid of an Excel sheet.
3. ``layout`` finds the header and the rows of data in the grid.
4. ``cells`` turns each column of text into numbers, booleans or dates.

For large text, steps 2 to 4 see only the top, and ``regular`` reads the whole with pandas' parser.

``names`` matches a name that a user typed to a header. ``libraries`` loads the optional readers.
``datasets`` offers the data in ``files/``.
"""

import lazy_loader

# ``datasets`` needs pandas, so it is imported only when it is asked for.
__getattr__, _, _ = lazy_loader.attach(__name__, ["datasets"])
