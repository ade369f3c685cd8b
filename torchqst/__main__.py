"""`python -m torchqst`."""

from torchqst.cli.main import program

raise SystemExit(program())
