"""One module for each command of `compound`.

A command imports what it needs inside its function, so that `--help` loads nothing heavy. It reports a failure by
raising: `flows.exits` turns the error into a message and an exit status.
"""
