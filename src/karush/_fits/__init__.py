"""Maximum likelihood and least squares, with standard errors."""
