"""The alternating form: ADMM with exact block steps and an adaptive penalty."""
