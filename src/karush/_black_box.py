"""Not written yet."""

black_box = None
