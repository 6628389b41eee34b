"""Convert user files to and from Arrow. All commands share one reader and one writer."""
