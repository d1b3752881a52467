"""The command `compound`: a module for each command, its exit statuses and its progress bar.

A command imports what it needs inside its function, so that `--help` loads nothing heavy. It reports a failure by
raising: `exits` turns the error into a message and an exit status.
"""
