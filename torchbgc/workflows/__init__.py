"""Each command as one Python call: it reads the inputs, picks the method, and builds the run."""
