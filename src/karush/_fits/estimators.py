"""Not written yet."""

maximum_likelihood = least_squares = None
