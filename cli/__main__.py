import sys

from torchopt_lab.cli.main import main

sys.exit(main())
