import sys

from jaxfwd.cli.main import main

sys.exit(main())
