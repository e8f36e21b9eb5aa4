"""``adjust=``: taking out of the outcome a baseline that the flips cannot have moved."""
