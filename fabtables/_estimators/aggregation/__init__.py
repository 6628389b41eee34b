"""`--to` and `--pool`: sums of areas into larger areas, and of periods into windows."""
