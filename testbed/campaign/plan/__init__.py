"""What to measure: a campaign's keys, and its checked list of points."""
