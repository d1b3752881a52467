"""What a run raises, beside `ModelError` for a bad job. No message holds a credential."""


class BadLocation(ValueError):
    """Bad input: the store or the cluster's address cannot be used for this job. Nothing was changed."""


class RunError(RuntimeError):
    """The run failed. What it finished is kept, and running it again into the same store resumes it."""


class StoreBusy(RunError):
    """Another run is writing this store."""
