"""``python -m apost`` is the command ``apost``."""

import sys

from apost.cli import main

sys.exit(main())
