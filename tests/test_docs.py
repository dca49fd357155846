"""The examples of the README and the manual run, as a reader would run them: in order, in an empty folder.

A `python` block is code, and a line of an `sh` block that starts with `nestedjax` is a command. A `text`
block that directly follows either is its output.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```)?", re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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


def test_the_reference_covers_the_public_names():
    import nestedjax as nj

    listed = re.findall(
        r"^::: nestedjax\.(\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(nj.__all__)
    assert all(getattr(nj, name).__doc__ for name in listed)
    named = {name for page in PAGES for name in re.findall(r"\bnj\.(\w+)", page.read_text(encoding="utf-8"))}
    assert named <= set(listed)


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
