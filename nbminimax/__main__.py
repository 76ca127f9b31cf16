import sys

from ._ui.cli import main

sys.exit(main())
