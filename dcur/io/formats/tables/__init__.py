"""Tables with row and column labels, and long tables, from text, workbooks and Parquet."""
