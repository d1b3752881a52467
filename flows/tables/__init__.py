"""The one reader for all tables (losses, cells, draws), as people and programs save them."""

from .decoding import decode
from .layout import normalise
from .reading import read_table, table_of
from .table import Table

__all__ = ["Table", "decode", "normalise", "read_table", "table_of"]
