"""The secant form: L-BFGS on all of x, in a metric that each round measures anew."""
