"""`python -m emulant` is the `emulant` command."""

import sys

from .cli import main

sys.exit(main())
