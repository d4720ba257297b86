"""Running the extension on each kind of input: in memory, row by row, by Dask, or by products."""
