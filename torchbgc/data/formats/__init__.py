"""One reader for each format. Each gives tables, marked with what the format declares of their columns.

`torchbgc.data.files` chooses among them, and `text` among the data centres. Text and Excel share their steps:
a `sheet` of cells has its `header` found and its `sections` sorted, and `layout` makes tables of them.
"""
