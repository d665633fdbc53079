"""`Adaptive`, the default method: a file or folder for each of its forms."""
