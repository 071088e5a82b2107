"""`python -m torchbgc`."""

from torchbgc.cli.main import main

main()
