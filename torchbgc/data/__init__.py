"""Files in: readers, times, units, and the data set that a model runs on."""
