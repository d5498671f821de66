"""`python -m latentzoo`, the same as the `latentzoo` command."""

import sys

from latentzoo.cli import main

if __name__ == "__main__":
    sys.exit(main())
