"""The examples of the README and the manual run, as a reader would run them: in order, in an empty folder.

A `python` block is code, and a line of an `sh` block that starts with `nestedjax` is a command. A `text`
block that directly follows either is its output. Each page has its own process, and all share the
cache of compiled programs that `conftest.py` names.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```)?", re.MULTILINE
)
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def run_page(page):
    from nestedjax.cli.app import main

    names = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                for command in re.findall(r"^nestedjax (.*)", code.replace("\\\n", ""), re.MULTILINE):
                    assert main(shlex.split(command, comments=True)) == 0, command
        assert shown in printed.getvalue(), (
            f"The page shows:\n{shown}\nThe example prints:\n{printed.getvalue()}"
        )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page, tmp_path):
    done = subprocess.run([sys.executable, __file__, page], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_pages_use_only_public_names():
    import nestedjax as nj

    named = {name for page in PAGES for name in re.findall(r"\bnj\.(\w+)", page.read_text(encoding="utf-8"))}
    assert named <= set(nj.__all__)


def test_every_page_is_listed():
    pages = {page.relative_to(DOCS).as_posix() for page in PAGES[1:]}
    assert set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))) == pages
    top = {page for page in pages if "/" not in page} - {"index.md"}
    for path, folder in (ROOT / "README.md", "docs/"), (DOCS / "index.md", ""):
        assert set(re.findall(rf"\({folder}([\w-]+\.md)\)", path.read_text(encoding="utf-8"))) == top


def test_every_cited_work_is_among_the_references():
    listed = re.findall(r"^- (.+?) \((\d{4})\)", (DOCS / "references.md").read_text("utf-8"), re.MULTILINE)
    known = {(author, year) for authors, year in listed for author in re.findall(r"[\w-]+", authors)}
    citation = re.compile(r"\b([A-ZÜ][a-zø][\w-]*)(?:'s)?(?: et al\.)?\s+\(?(19\d\d|20[0-2]\d)[).,;]")
    sources = [*PAGES, *(ROOT / "nestedjax").rglob("*.py")]
    cited = {work for path in sources for work in citation.findall(path.read_text(encoding="utf-8"))}
    assert len(cited) > 50 and cited - known == set()


def test_the_contributors_page_has_the_layers():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"][
        "contracts"
    ]
    section = (DOCS / "contributing.md").read_text("utf-8").split("## The layers")[1].split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) == contracts[0]["layers"]


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
