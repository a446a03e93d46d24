"""`python -m femmemory`."""

import sys

from femmemory.cli.main import main

sys.exit(main())
