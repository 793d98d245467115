"""`python -m edlmpc_ros` is `edlmpc`."""

import sys

from edlmpc_ros.cli.main import main

sys.exit(main())
