"""One reader for each format. Each gives tables, and `torchbgc.data.files` chooses among them.

Delimited text and Excel share a step: both give a `sheet` of cells, in which `header` finds the names and
units, and which `layout` turns into a table. A table of any format may be `long`, and is then split.
"""
