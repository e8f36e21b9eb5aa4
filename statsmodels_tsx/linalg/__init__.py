"""Projections and kernel sums for a batch of paths."""
