"""Data as people bring it, turned into arrays or refused."""
