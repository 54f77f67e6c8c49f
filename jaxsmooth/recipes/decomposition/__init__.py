"""A robust trend, seasons and a residual."""
