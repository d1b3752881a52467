"""The one reader for all tables (losses, cells, draws), as people and programs save them."""

from flows.tables.decoding import decode
from flows.tables.layout import normalise
from flows.tables.reading import read_table, table_of
from flows.tables.table import Table

__all__ = ["Table", "decode", "normalise", "read_table", "table_of"]
