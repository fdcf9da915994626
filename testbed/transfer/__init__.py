"""Carrying users' files over a campaign's link: what `testbed send` does."""
