"""``pcac operate``: a loop without end, its record, and a page for its operator."""
