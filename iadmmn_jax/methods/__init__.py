"""The contract of a method, and a folder for each. Import them from the top-level package."""
