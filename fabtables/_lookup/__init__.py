"""Precomputed tables of curves, cells and endpoints: recipes, building, storage and lookup."""
