"""What a run raises, beside `ModelError` for a bad job. No message holds a credential."""


class BadLocation(ValueError):
    """Bad input: the store or the cluster's address cannot be used for this job. Nothing was changed."""


class DamagedStore(BadLocation):
    """The store is ours, but its root metadata is lost. It can only be replaced."""


class RunError(RuntimeError):
    """The run failed. What it finished is kept, and running it again into the same store resumes it."""


class StoreBusy(RunError):
    """Another run is writing this store."""


class TimedOut(RunError):
    """The run has had the time that it was given."""
