"""The method: normalized treatments, their lags and products, and the weights w_k."""
