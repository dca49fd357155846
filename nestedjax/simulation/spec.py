"""A study described in TOML, as the arguments of `monte_carlo`."""

import dataclasses
import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from nestedjax.data.layout import layout
from nestedjax.data.options import ReadOptions
from nestedjax.data.relationship import known_covariances
from nestedjax.errors import InputError
from nestedjax.model.model import Model
from nestedjax.simulation.fitted import residual_of
from nestedjax.simulation.requests import chosen_residual, is_number, titled
from nestedjax.simulation.scenarios import Scenario, axis, require_grid
from nestedjax.simulation.truth import complete_truth, parameter_names, require_known
from nestedjax.support.wording import listing, quoted, suggestion

VERSION = 1
_PASSED_ON = ("replicates", "seed", "methods", "intervals", "tests", "derived", "mcse", "fitted")
_TOP = ("version", "formula", "residual", "designs", "truth", "effects", "errors", *_PASSED_ON)
_DESIGN = (
    "layout",
    "file",
    "formula",
    "residual",
    "weights",
    "offset",
    "covariances",
    "pedigrees",
    "read",
    "labels",
)
# The label of a parameter that takes several values.
_TRUTH = {"coef": "coef({})", "variances": "var({})", "covariances": "cov({})", "structure": "{}"}

Table = dict[str, Any]
# Builds a model, from a formula and a structure of the errors, on the data of one design.
Builder = Callable[[str, str | None], Model]


@dataclass(frozen=True)
class Spec:
    """A spec, read and checked.

    Attributes:
        scenarios: Its grid.
        options: The keywords of `monte_carlo`.
        inputs: The files that it reads, itself among them.
    """

    scenarios: list[Scenario]
    options: Table
    inputs: list[Path]


def read_spec(path: str) -> Spec:
    """Read a spec. The files that it names are relative to its folder."""
    source = Path(path).expanduser()
    top = _table(_parse(source), "", _TOP)
    if top.get("version", VERSION) != VERSION:
        raise InputError(f"The spec has version {top['version']!r}, and this nestedjax reads {VERSION}.")
    truth = _table(top.get("truth", {}), "truth", list(_TRUTH))
    designs = _table(top.get("designs", {}), "designs")
    if not designs:
        raise InputError(
            "The spec has no design. Add a table such as [designs.small], with a layout or a file."
        )
    require_grid(len(designs))
    inputs, builders, labels = [source], {}, {}
    for name, given in designs.items():
        design = _table(given, f"designs.{name}", _DESIGN)
        formula = design.get("formula", top.get("formula"))
        if not isinstance(formula, str):
            raise InputError('The spec needs a formula, in quotes, such as formula = "y ~ 1 + (1 | a)".')
        residual = design.get("residual", top.get("residual"))
        if not isinstance(residual, str | None):
            raise InputError('In the spec, residual is text in quotes, such as residual = "ar1(t | a)".')
        try:
            build = _builder(design, f"designs.{name}", source.parent, inputs)
            model = build(formula, chosen_residual(residual, None))
        except InputError as error:
            raise InputError(f"In the design {quoted(name)}: {error}") from None
        builders[model] = build
        named = {"design": name} if len(designs) > 1 else {}
        labels[model] = named | _table(design.get("labels", {}), f"designs.{name}.labels")
    _require_truth(truth, list(builders))
    distributions = [axis(key, top.get(key, "normal"), named=True) for key in ("effects", "errors")]
    settings = sum(math.prod(map(len, _axes(truth, model).values())) for model in builders)
    require_grid(settings * math.prod(map(len, distributions)))
    scenarios = [
        Scenario(model, params, effects=effects, errors=errors, labels=labels[model] | label | one | other)
        for model in builders
        for label, params in _settings(truth, model)
        for (one, effects), (other, errors) in product(*distributions)
    ]
    options = _with_fitted({key: top[key] for key in _PASSED_ON if key in top}, builders)
    if isinstance(options.get("methods"), list):
        options["methods"] = [
            _with_fitted(method, builders, top.get("fitted")) for method in options["methods"]
        ]
    return Spec(scenarios, options, inputs)


def _parse(source: Path) -> Table:
    try:
        return tomllib.loads(source.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the spec '{source}': {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"The spec '{source}' is not TOML in UTF-8: {error}. Correct it there.") from None


def _table(given: Any, where: str, keys: Sequence[str] | None = None) -> Table:
    """Check that a value is a table, with none but these keys."""
    if not isinstance(given, dict):
        raise InputError(f"In the spec, {quoted(where)} must be a table of keys and values. It is {given!r}.")
    for key in given:
        if keys is None or key in keys:
            continue
        path = f"{where}.{key}" if where else key
        moved = " It belongs above the first [table]." if where and key in _TOP else ""
        raise InputError(
            f"The spec has an unknown key {quoted(path)}.{moved or suggestion(key, keys)} "
            f"The keys {'there' if where else 'at the top'} are: {', '.join(keys)}."
        )
    return given


def _builder(design: Table, where: str, folder: Path, inputs: list[Path]) -> Builder:
    def located(key: str, name: Any) -> Path:
        if not isinstance(name, str):
            raise InputError(f"{quoted(key)} must be the name of a file, in quotes. It is {name!r}.")
        inputs.append(folder / Path(name).expanduser())
        return inputs[-1]

    def files(key: str) -> dict[str, Path]:
        return {
            term: located(key, name) for term, name in _table(design.get(key, {}), f"{where}.{key}").items()
        }

    if ("layout" in design) == ("file" in design):
        raise InputError('Give either a layout, such as layout = { a = 6, rows = 4 }, or file = "data.csv".')
    data = (
        located("file", design["file"]) if "file" in design else layout(**_table(design["layout"], "layout"))
    )
    reading = [field.name for field in dataclasses.fields(ReadOptions)]
    read = ReadOptions(**_table(design["read"], f"{where}.read", reading)) if "read" in design else None
    known = known_covariances(files("covariances"), files("pedigrees"), read)
    weights, offset = design.get("weights"), design.get("offset")
    return lambda formula, residual: Model(
        formula, data, residual=residual, weights=weights, offset=offset, covariances=known, read=read
    )


def _with_fitted(table: Any, builders: dict[Model, Builder], usual: Any = None) -> Any:
    """Let a fitted formula or residual use every column of each design's data. `usual` is the spec's own."""
    if not isinstance(table, dict) or not {"fitted", "residual"} & set(table):
        return table
    formula, residual = table.get("fitted", usual), table.get("residual")
    if not isinstance(formula, str | None) or not isinstance(residual, str | None):
        return table

    def fitted(model: Model) -> Model:
        design = model._design
        return builders[model](
            formula or design.frame.formula, chosen_residual(residual, residual_of(design))
        )

    name = {"name": titled(table["method"], table)} if "method" in table else {}
    return {**name, **{key: value for key, value in table.items() if key != "residual"}, "fitted": fitted}


def _require_truth(truth: Table, models: list[Model]) -> None:
    for part, given in truth.items():
        known = list(dict.fromkeys(name for model in models for name in parameter_names(model)[part]))
        if isinstance(given, list):
            raise InputError(
                f"In the spec, 'truth.{part}' gives values by name, for {listing(known) or 'none'}."
            )
        for name, values in _table(given, f"truth.{part}").items():
            require_known(f"In the spec, 'truth.{part}'", name, known)
            if not all(map(is_number, values if isinstance(values, list) and values else [values])):
                raise InputError(
                    f"In the spec, {quoted(f'truth.{part}.{name}')} must be a finite number or a list "
                    f"of them. It is {values!r}."
                )


def _axes(truth: Table, model: Model) -> dict[tuple[str, str], list[tuple[Table, Any]]]:
    """Return the values of each of a model's parameters that the truth names."""
    names = parameter_names(model)
    return {
        (part, name): axis("", values)
        for part, given in truth.items()
        for name, values in given.items()
        if name in names[part]
    }


def _settings(truth: Table, model: Model) -> Iterator[tuple[Table, Any]]:
    """Yield each combination of true values, with its labels."""
    axes = _axes(truth, model)
    for combination in product(*axes.values()):
        given: dict[str, Table] = {part: {} for part in truth}
        labels = {}
        for (part, name), (varies, value) in zip(axes, combination, strict=True):
            given[part][name] = value
            if varies:
                labels[_TRUTH[part].format(name)] = value
        yield labels, complete_truth(model, given)
