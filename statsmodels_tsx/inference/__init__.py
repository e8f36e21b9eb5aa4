"""What a fit can tell beyond its intervals: redraws, units, joint covariances, the bias term."""
