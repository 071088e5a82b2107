"""The exact density of a network's hidden history, and the kernels that move it.

- A cell is one polygon in one week, and a seed is the mass of a new bloom.
- A `History` is all that a chain holds: parameters, epochs, seeds and innovations. The masses follow from it.
- An innovation `w` sets a cell's eta. Under a pull, it does so given that cell's counts (`innovations.py`).
  The chains keep `w` under the pull of their `Leniency`, and the filter takes and gives it with none.
- A `Leniency` softens the counts while a search looks for the blooms. `EXACT` is the model itself.
- A `Landscape` holds what the parameters fix, and scores histories under one leniency.
- A `Surveyed` history has its masses and its weekly scores beside it.
"""
