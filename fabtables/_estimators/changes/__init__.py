"""Contrasts and trends. Each maps `Estimates` to `Estimates`, so that priors, verdicts, metadata
and plots apply to a change as to any other estimate."""
