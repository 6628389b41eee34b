"""Inference: computes a `Result` and its `ResultMetadata` from `Estimates`."""
