"""The entry point of `python -m parfourier`."""

import sys

from parfourier.cli.main import main

sys.exit(main())
