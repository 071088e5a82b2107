"""Trace equations to a graph, and emit that graph for the CPU or the GPU."""
