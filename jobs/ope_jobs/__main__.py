"""`python -m ope_jobs` is the `ope` command."""

import sys

from ope_jobs.cli import main

if __name__ == "__main__":
    sys.exit(main())
