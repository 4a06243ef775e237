"""``python -m ctmc_fast`` is the same as ``ctmc-fast``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
