import sys

from parfourier.cli.main import main

sys.exit(main())
