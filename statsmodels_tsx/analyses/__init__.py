"""Analyses that fit one formula many times."""
