"""`python -m torchqst`."""

from torchqst.cli.main import main

raise SystemExit(main())
