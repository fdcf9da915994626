"""A run's recordings as arrays, for people who train or test receivers elsewhere."""
