"""Which columns of a table hold the amount, the date and the cell: by their headers, and by their contents."""

from flows.fitting.columns.finding import Columns, find_columns
from flows.fitting.columns.headers import listed

__all__ = ["Columns", "find_columns", "listed"]
