"""CSV in UTF-8. A gap is an empty cell."""

from dcur.io.formats.tables.writing import write_csv
from dcur.io.writers.output import Output
from dcur.io.writers.table import OutputTable


def write(output: Output) -> None:
    """Write the array as a table, a panel of rows at a time."""
    table = OutputTable(output)
    # Above a bare matrix, the positions of the columns would pass for a row of data.
    header = table.headings is not None or table.has_index
    with open(output.path, "w", encoding="utf-8", newline="") as file:
        for frame in table.frames():
            write_csv(frame, file, index=table.has_index, header=header)
            header = False
