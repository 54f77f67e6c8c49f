"""`trend_filter`: a piecewise polynomial trend."""
