"""Estimates, covariances, tests and checks: functions of a Problem's arrays."""
