"""The unused columns that could change a reading. A run stops for a likely one, and warns of the others.

A `scrutiny` holds one table as a run would read it, and `checks` asks each of the other modules about it.
"""
