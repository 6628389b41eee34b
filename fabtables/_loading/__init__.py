"""Load a `Result` from an output file or data frame, for `report` and `plot`."""
