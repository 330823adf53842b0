"""Tables with row and column labels, and long tables, from text, workbooks and Parquet.

``delimited`` and ``workbook`` turn a file into rows of text (``cells``). ``find_layout`` finds the
table among them, with ``header`` and ``row_labels`` to tell labels from data. ``wide`` then reads
the numbers, and ``long`` pivots them if each row is one entry.
"""
