"""`python -m flows` is the command `compound`."""

from flows.cli.app import main

if __name__ == "__main__":
    main()
