"""A formula and its side columns, bound to the names of one table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nestedjax.data.reading.arrays import with_array
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.formula.expansion import Formula, Term, parse_formula
from nestedjax.formula.responses import matching
from nestedjax.formula.syntax import Name, Wildcard
from nestedjax.formula.transforms import uses_of
from nestedjax.support.wording import listing

# Arrays given as weights= or offset= join the table under names that no formula can spell.
WEIGHTS, OFFSET = "`weights`", "`offset`"


def side_column(table: Dataset, given: Any, array_name: str) -> tuple[Dataset, Term]:
    """Return the variable of weights or an offset, given by name or as an array, and a table that has it."""
    if given is None:
        return table, ()
    if isinstance(given, str):
        return table, (Name(given),)
    return with_array(table, array_name, given), (Name(array_name),)


def bind(formula: str, table: Dataset, sides: Sequence[Term]) -> Formula:
    """Parse a formula whose `.` stands for the columns that are no response, grouping or one of `sides`."""
    parsed = parse_formula(formula, table.names)
    effects = [*parsed.fixed, *(term for bar in parsed.bars for term in bar.effects)]
    if not any(Name(".") in term for term in effects):
        return parsed

    def columns(terms: Sequence[Term]) -> set[str]:
        return {table.resolve(name) for name, _ in uses_of(terms, "variable") if table.has(name)}

    responses = columns([tuple(node for node in parsed.responses if not isinstance(node, Wildcard))])
    for node in parsed.responses:
        responses.update(matching(node, table.names) if isinstance(node, Wildcard) else ())
    groups = [group for bar in parsed.bars for group in (bar.group, *bar.partners)]
    others = [name for name in table.names if name and name not in responses]
    apart = columns([*groups, parsed.offsets, *sides])
    if not (dot := [name for name in others if name not in apart]):
        raise InputError(
            "The formula's '.' stands for no column, since the model uses all elsewhere. Write 1."
        )
    parsed = parse_formula(formula, table.names, dot)
    if left_out := columns(parse_formula(formula, table.names, others).fixed) - columns(parsed.fixed):
        note = f"'.' stands for {listing(dot)}. Unlike R's, it leaves out {listing(sorted(left_out))}."
        return replace(parsed, notes=(*parsed.notes, note))
    return parsed
