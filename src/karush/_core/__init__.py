"""The flat problem, the one loop that serves every method, and the derivative of its answer."""
