"""Which columns of a table hold the amount, the date and the cell: by their headers, and by their contents."""

from .finding import Columns, find_columns
from .headers import listed

__all__ = ["Columns", "find_columns", "listed"]
