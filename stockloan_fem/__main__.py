"""`python -m stockloan_fem` is the same as `stockloan-fem`."""

import sys

from stockloan_fem.cli import main

sys.exit(main())
