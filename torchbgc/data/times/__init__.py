"""When each row was taken.

`finding` chooses the columns. A date may be split into `parts`, be one of the `numbers` that count time, or
follow one of CF's `calendars`, and `clocks` add the time of day.
"""
