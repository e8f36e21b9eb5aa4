"""The patsy transforms, and the way from a formula and data to a Problem."""
