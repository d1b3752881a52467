"""The sections of a report. Each yields its blocks, and none if the store lacks what it would show."""
