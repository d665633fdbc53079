"""The estimator. Import `LogisticMF` from the top-level package."""
