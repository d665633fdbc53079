"""The methods. Import `Adaptive` and `IADMMn` from the top-level package."""
