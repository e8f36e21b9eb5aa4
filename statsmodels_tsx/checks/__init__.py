"""Checks, warnings and notes: the reasons to doubt a fit."""
