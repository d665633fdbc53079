"""Changes to a user's jaxpr, for better derivatives or a better speed."""
