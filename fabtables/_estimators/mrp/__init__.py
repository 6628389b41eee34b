"""Multilevel regression and poststratification (MRP), and summaries of posterior draws."""
