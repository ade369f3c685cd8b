"""The same as `torchqst run`."""

import sys

from torchqst.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
