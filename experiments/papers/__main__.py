"""Reproduce the five papers, and write their pages of the manual.

The exit status is 1 if a number that should agree does not.
"""

import sys
import time
from pathlib import Path

import jax

from experiments.papers import appendix, fuller_battese, intra_block, ulgen, verdooren
from experiments.papers.page import ERRORS, GENERATED, Page
from experiments.publishing import markdown, output_folder, parser

PAPERS = {
    script.__name__.rpartition(".")[2]: script
    for script in (ulgen, fuller_battese, appendix, intra_block, verdooren)
}
OVERVIEW = """{generated}

# The papers reproduced

The results of five sources are recomputed on the public interface, each by a short script in
`experiments/papers/`. Each page sets the printed figures beside ours, and lists every disagreement.

{table}

## Running it

In a clone, with the `plot` extra. The whole takes two minutes of one AMD EPYC core, compiling included.

```sh
python -m experiments.papers            # rewrites these pages and their figures
python -m experiments.papers --quick    # a part of each paper, in a temporary folder
python -m experiments.papers verdooren --out results
```

## The rule

A printed figure *agrees* if it is within one unit of its last digit from ours, since some of the papers cut
their figures and others round them. Each that does not is a known erratum, and ours must then match, to six
digits, a value found by dense matrices or quadrature without nestedjax.

Two sources print no figures, so their theorems and formulas are checked instead. A simulated figure must lie
within {errors} Monte-Carlo standard errors of the theory. If any number breaks these rules, the command
names it and exits with status 1.

The printed figures and the errata are in `experiments/papers/tables/`. They were read from scanned text, so
a single wrong digit may be the scan's and not the author's.

## Sources

{sources}
"""


def write_overview(pages: list[Page], folder: Path) -> None:
    """Write the page that counts the agreements."""
    rows = []
    for page in pages:
        agreeing = sum(cell.agrees for _, cell in page.cells)
        figures = [len(page.cells), agreeing, len(page.cells) - agreeing] if page.cells else ["none", "", ""]
        held = f"{sum(claim.holds for claim in page.claims)} of {len(page.claims)}" if page.claims else ""
        rows.append([f"[{page.title}](papers/{page.name}.md)", *figures, held])
    table = markdown(["Source", "Printed figures", "Agree", "Disagree", "Checks of theory that hold"], rows)
    sources = "\n".join(f"- {script.SOURCE}" for script in PAPERS.values())
    text = OVERVIEW.format(generated=GENERATED, table=table, errors=ERRORS, sources=sources)
    (folder / "papers.md").write_text(text, encoding="utf-8")


def main(argv: list[str] | None = None) -> int:
    """Run the scripts, and return the exit status."""
    flags = parser("papers", __doc__)
    flags.add_argument("papers", nargs="*", help=f"some of: {', '.join(PAPERS)}. By default, all")
    arguments = flags.parse_args(argv)
    if unknown := set(arguments.papers) - set(PAPERS):
        flags.error(f"there is no paper '{min(unknown)}'. Choose from: {', '.join(PAPERS)}")
    pages = []
    with output_folder(arguments) as folder, jax.enable_x64(True):
        for name in arguments.papers or PAPERS:
            script, start = PAPERS[name], time.process_time()
            page = Page(name, script.TITLE, script.INTRODUCTION, folder)
            script.run(page, arguments.quick)
            page.write()
            pages.append(page)
            print(
                f"{name}: {len(page.cells)} printed figures, of which "
                f"{sum(not cell.agrees for _, cell in page.cells)} disagree; {len(page.claims)} checks; "
                f"{len(page.surprises())} surprises; {time.process_time() - start:.0f} s of CPU",
                flush=True,
            )
            for surprise in page.surprises():
                print(f"  {surprise}", file=sys.stderr)
        if not arguments.papers:
            write_overview(pages, folder)
    return int(any(page.surprises() for page in pages))


if __name__ == "__main__":
    sys.exit(main())
