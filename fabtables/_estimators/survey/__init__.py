"""Design-based estimates of proportions, from one row per respondent."""
