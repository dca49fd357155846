"""Files."""

import csv
from nestedjax.design.reading.columns import Style, TextColumn
from nestedjax.design.reading.table import Table


def read_file(path, options):
    with open(path, encoding="utf-8-sig", newline="") as file:
        names, *rows = csv.reader(file)
    return Table(names, len(rows), lambda at: TextColumn.of([row[at] for row in rows], Style(options)))
