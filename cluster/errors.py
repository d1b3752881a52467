"""What a run raises, beside `ModelError` for a bad job. No message holds a credential."""


class BadArgument(ValueError):
    """Bad input beside the job: a store, a cluster or a setting that cannot be used. Nothing was changed."""


#: Its name in release 0.1.0, whose programs may catch it.
BadLocation = BadArgument


class DamagedStore(BadArgument):
    """The store is ours, but its root metadata is lost. It can only be replaced."""


class RunError(RuntimeError):
    """The run failed. What it finished is kept, and running it again into the same store resumes it."""


class StoreBusy(RunError):
    """Another run is writing this store."""


class TimedOut(RunError):
    """The run has had the time that it was given."""
