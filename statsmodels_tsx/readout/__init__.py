"""From the table of an experiment to one decision, in print and as a page."""
