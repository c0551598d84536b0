"""Between the user's pytrees and functions and the flat arrays of the core."""
