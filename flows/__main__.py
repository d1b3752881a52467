"""`python -m flows` is the command `compound`."""

import flows

if __name__ == "__main__":
    flows.__getattr__("_main")()
