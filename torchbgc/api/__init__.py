"""One short function for each command.

`model` is a built-in name, 'file.py:Name', a class or a model. `obs`, `forcing` and `params` are paths,
names of public data sets, DataFrames, Datasets, runs, or dicts. `params` fixes parameters, and `priors`
frees them. `start` and `end` are days or dates. With `output`, the run is saved and can be resumed.
"""
