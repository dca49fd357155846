"""Which rows and which dialyzers drive the fit? `python -m experiments.examples.influence`."""

import nestedjax as nj


def main() -> None:
    diagnostics = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers")).diagnostics()
    print(diagnostics, end="\n\n")
    print(diagnostics.influence(), end="\n\n")
    print(diagnostics.influence("dialyzer", exact=True))


if __name__ == "__main__":
    main()
