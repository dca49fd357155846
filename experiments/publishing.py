"""What the commands that write pages of the manual share: their flags, Markdown tables and figures."""

import argparse
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parent.parent
# Okabe and Ito's palette, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#F0E442")

matplotlib.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 9.5,
        "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "figure.constrained_layout.use": True,
        "legend.frameon": False,
    }
)


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Return a parser of `--quick` and `--out`."""
    made = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    made.add_argument("--quick", action="store_true", help="run a small part, as a check")
    made.add_argument("--out", type=Path, help="where to write: docs/, or with --quick a temporary folder")
    return made


@contextmanager
def output_folder(arguments: argparse.Namespace) -> Iterator[Path]:
    """Yield the folder to write to. A quick run never replaces the manual unless it is told to."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.out or (Path(scratch) if arguments.quick else ROOT / "docs")
        (folder / "figures").mkdir(parents=True, exist_ok=True)
        yield folder


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """Return a table whose columns are numbers, set right, but for the first few."""
    rule = ["---" if column < text_columns else "--:" for column in range(len(header))]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file with a palette, which takes a third of the space."""
    figure.savefig(path, dpi=160)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize()
    small.save(path, optimize=True)
