"""Checkpoints: the sums of a study so far, with what identifies the study, in one JSON file."""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.terms import Known
from nestedjax.errors import InputError
from nestedjax.report.output import check_target, write_file
from nestedjax.simulation import hosts
from nestedjax.simulation.distributions import distribution_name
from nestedjax.simulation.measures import Tally
from nestedjax.simulation.requests import Requests
from nestedjax.simulation.scenario_run import ScenarioRun
from nestedjax.support.lazy import WideMatrix

FORMAT, VERSION = "nestedjax-checkpoint", 1
_SECONDS_BETWEEN_WRITES = 1.0
_CURE = "It was left as it is. Remove it to start again, or choose another place for this study."


def identity(plans: Sequence[ScenarioRun], requests: Requests, **settings: Any) -> dict[str, Any]:
    """Describe all that a study's result depends on, in parts that a refusal can name."""
    designs = {
        model: _design_digest(model._design)
        for plan in plans
        for model in (plan.scenario.model, *plan.fitted)
    }
    procedures = {
        key: [[r.name, r.parameter, r.after, r.level, r.options] for r in listed]
        for key, listed in (("intervals", requests.intervals), ("tests", requests.tests))
    }
    parts = {
        "designs": [designs[plan.scenario.model] for plan in plans],
        "truth": [_rounded(plan.program.source.coef, plan.program.source.components) for plan in plans],
        "laws": [
            [distribution_name(plan.scenario.effects), distribution_name(plan.scenario.errors)]
            for plan in plans
        ],
        "methods": [[m.name, m.method, m.options] for m in requests.methods],
        "fitted": [[designs[model] for model in plan.fitted] for plan in plans],
        "derived": requests.derived,
        **procedures,
    }
    return {**settings, **{name: digest(part) for name, part in parts.items()}}


def digest(value: Any) -> str:
    """Hash nested plain values and arrays. Anything else, such as a function, counts only as being there."""

    def simplified(item: Any) -> Any:
        return (
            item.tolist() if hasattr(item, "tolist") else dict(item) if isinstance(item, Mapping) else "code"
        )

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=simplified).encode()).hexdigest()


def _rounded(*vectors: np.ndarray) -> list[str]:
    """Drop the last digits, which vary between machines where the truth comes from a fit."""
    return [f"{value:.7g}" for vector in vectors for value in vector]


def _design_digest(design: Design) -> str:
    frame = design.frame
    x = frame.x @ np.cos(np.arange(frame.x.shape[1])) if isinstance(frame.x, WideMatrix) else frame.x
    arrays = [x[0], x - x[0], frame.weights, frame.offset, design.whitening.error_root]
    for term in design.terms:
        known = term.known and (
            term.known.matrix if isinstance(term.known, Known) else term.known.covariance.precision.data
        )
        arrays += [term.source.codes, term.source.z, known]
    arrays += [term.column_codes for term in frame.terms if term.column_codes is not None]
    if residual := frame.residual:
        arrays.append(residual.groups and residual.groups.codes)
        for part in residual.parts:
            places = part.coordinates
            arrays += (
                [getattr(own, "codes", own) for own in part.columns]
                if places is None
                else [places - places[0]]
            )
    # Single precision keeps the last bits of a computed column, which vary between machines, out of it.
    hashes = [
        None if a is None else hashlib.sha256(np.ascontiguousarray(a, "<f4").data).hexdigest() for a in arrays
    ]
    described = [design.coef_names, design.variance_names, hashes]
    if design.is_structured:
        kinds = [part.kind for part in residual.parts] if residual else []
        described += [design.parameter_names, kinds, [term.structure for term in frame.terms]]
    return digest(described)


class Checkpoint:
    """The checkpoint file of one study. Only the leading process touches it.

    Args:
        path: The file.
        study: The study's `identity`.
        probe: Some of its first estimates, if it runs a user's code, which no description can identify.
    """

    def __init__(self, path: str | os.PathLike[str], study: dict[str, Any], probe: list[float]) -> None:
        self._path, self._study, self._probe = Path(path).expanduser(), study, probe
        self._due = time.monotonic() + _SECONDS_BETWEEN_WRITES

    def load(self, blank: list[Tally]) -> list[Tally]:
        """Return the sums so far, or `blank` if there is no file yet."""
        text = hosts.from_leader(self._read)
        if not text:
            return blank
        try:
            content = json.loads(text)
            if content["format"] != FORMAT:
                raise self._refusal("is not a checkpoint")
            if content["version"] != VERSION:
                raise self._refusal(f"has version {content['version']}, and needs a later nestedjax")
            if content.pop("sha256") != digest(content):
                raise self._refusal("is damaged: its checksum does not match")
            self._require_same_study(content["study"], _numbers(content["probe"]))
            return [
                {name: _numbers(stored[name]).reshape(empty.shape) for name, empty in sums.items()}
                for stored, sums in zip(content["sums"], blank, strict=True)
            ]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._refusal("is damaged, or is no checkpoint") from None

    def is_due(self) -> bool:
        """Tell whether enough time has passed since the last write."""
        return time.monotonic() >= self._due

    def save(self, sums: list[Tally]) -> None:
        """Replace the file atomically."""
        start = time.monotonic()
        if hosts.is_leader():
            content = {
                "format": FORMAT,
                "version": VERSION,
                "study": self._study,
                "probe": _words(np.array(self._probe)),
                "sums": [{name: _words(values) for name, values in own.items()} for own in sums],
            }
            write_file(self._path, json.dumps({**content, "sha256": digest(content)}) + "\n")
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_WRITES, 50 * (now - start))

    def _read(self) -> bytes:
        if not check_target(self._path).exists():
            return b""
        try:
            return self._path.read_bytes() or b" "  # An empty file is a damaged one.
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}") from None

    def _require_same_study(self, stored: dict[str, Any], probe: np.ndarray) -> None:
        different = [name for name, value in self._study.items() if stored[name] != value]
        tolerance = 1e-6 if self._study["dtype"] == "float64" else 1e-2
        if not different and not np.allclose(probe, self._probe, rtol=tolerance, atol=0, equal_nan=True):
            different = ["functions"]
        if different:
            raise self._refusal(f"belongs to another study, which differs in its {', '.join(different)}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"The checkpoint '{self._path}' {cause}. {_CURE}")


def _words(values: np.ndarray) -> str:
    """Write numbers so that they read back exactly, infinities included, which JSON's own cannot be."""
    return " ".join(map(repr, values.ravel().tolist()))


def _numbers(words: str) -> np.ndarray:
    return np.array([float(word) for word in words.split()])
