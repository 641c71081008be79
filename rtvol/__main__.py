import sys

from rtvol.cli import main

sys.exit(main())
