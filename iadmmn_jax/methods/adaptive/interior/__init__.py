"""A primal-dual interior-point method, for terms that are bounds or have one kink."""
