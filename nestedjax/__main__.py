"""`python -m nestedjax`."""

import sys

from nestedjax.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
