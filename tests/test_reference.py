"""The API reference is whole: every public name is on a page, with each argument and an example that runs."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nestedjax as nj
from nestedjax.methods.catalogue import METHODS
from nestedjax.methods.procedure_catalogue import INTERVALS, TESTS

DOCS = Path(__file__).parent.parent / "docs"
# The other classes are results, whose constructors are not public.
CONSTRUCTED = ("Model", "Params", "Precision", "ReadOptions", "Scenario")
INTERNAL = ("Estimate.of",)


def public():
    """Return the public classes, functions, methods and properties, by name."""
    found = {name: getattr(nj, name) for name in nj.__all__ if name != "distributions"}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            for member, value in inspect.getmembers(owner):
                home = getattr(getattr(value, "fget", value), "__module__", None) or ""
                if member[0] != "_" and home.startswith("nestedjax"):
                    found[f"{name}.{member}"] = value
    found |= {f"distributions.{name}": getattr(nj.distributions, name) for name in nj.distributions.__all__}
    return {name: value for name, value in found.items() if name not in INTERNAL}


@pytest.fixture(scope="module")
def called():
    """What a user calls."""
    return {
        name: value
        for name, value in public().items()
        if name in CONSTRUCTED or (callable(value) and not inspect.isclass(value))
    }


def examples(value):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(value.__doc__ or ""))


def test_every_public_name_is_on_one_page_and_in_the_index():
    index, listed = (DOCS / "api.md").read_text(encoding="utf-8"), []
    for page in (DOCS / "api").glob("*.md"):
        names = re.findall(r"^::: nestedjax\.(\w+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert [name for name in names if f"(api/{page.name}#nestedjax.{name})" not in index] == []
        listed += names
    assert sorted(listed) == sorted(nj.__all__)
    assert [name for name, value in public().items() if not value.__doc__] == []


def test_every_argument_is_described(called):
    missing = [
        f"{name}({argument})"
        for name, value in called.items()
        for argument in inspect.signature(value).parameters
        if argument != "self" and not re.search(rf"^ +\**{argument}: \S", inspect.getdoc(value), re.MULTILINE)
    ]
    assert missing == []


def test_every_option_of_the_catalogues_is_described():
    def unnamed(function, *tables):
        options = {option for table in tables for entry in table.values() for option in entry.options}
        assert options
        return {option for option in options if f"`{option}=`" not in function.__doc__}

    assert not unnamed(nj.fit, METHODS) | unnamed(nj.Model.estimate, METHODS)
    assert not unnamed(nj.Fit.interval, *INTERVALS.values())
    assert not unnamed(nj.Fit.test, *TESTS.values())


def test_every_function_is_called_in_an_example(called):
    """A method without arguments may share the example of its class, or of what returns that class."""
    everything, missing = public(), []
    for name, value in called.items():
        owner, _, own = name.rpartition(".")
        sources = [value]
        if owner in everything and list(inspect.signature(value).parameters) == ["self"]:
            sources += [other for key, other in everything.items() if key.partition(".")[0] == owner]
            sources += [
                other
                for other in called.values()
                if re.search(rf"\b{owner}\b", str(inspect.signature(other).return_annotation))
            ]
        if not any(f".{own}(" in examples(source) for source in sources):
            missing.append(name)
    assert missing == []


def test_the_examples_run(tmp_path):
    """They share one process, and so their programs. It has JAX's default precision, as a reader's has."""
    done = subprocess.run([sys.executable, __file__], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for name, value in public().items():
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__ or "", {"nj": nj}, name, name, 0))
    sys.exit(runner.failures > 0 or runner.tries == 0)
