"""The estimators, and the one covariance that they share."""
