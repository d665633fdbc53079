"""The parameters of the steps, and the rules that set them at each check."""
