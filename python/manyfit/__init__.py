"""Global, constrained, nonlinear least squares."""
