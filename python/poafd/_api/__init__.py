"""The public functions and the accumulator, which check their arguments and choose a back end."""
