"""The estimator's stored files: models and checkpoints."""
