"""What policies pay: their figures, premiums and chances."""

from compound.recovery.payments import check_recoveries, recovered

__all__ = ["check_recoveries", "recovered"]
