"""The estimator's predictions, readers and large fits."""
