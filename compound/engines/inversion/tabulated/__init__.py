"""Annual terms within a portfolio of independent cells.

`year` tabulates such a cell's gross annual loss. The cell is then one loss a year from that table, with its annual
terms as terms on each loss, and `total` solves the portfolio as any other and adds what the tables' errors cost.
"""
