"""Pictures as arrays, from the activity map or from samples. The report and the plots both draw these.

Start at `picture`. `waterfall` draws any range of a `stored_map`, with the coarse levels of `summary`. An event is a
`subject`, drawn by `from_map`, or by `from_samples` on the samples that `excerpts` chooses.
"""
