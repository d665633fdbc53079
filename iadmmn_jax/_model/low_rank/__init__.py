"""A problem seen as an elementwise loss of products of factors."""
