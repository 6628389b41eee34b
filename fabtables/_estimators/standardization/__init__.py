"""Age-standardised rates and ratios, from counts by age."""
