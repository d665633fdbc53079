"""Many runs through a few lanes, for `vmap` and for `multistart`."""
