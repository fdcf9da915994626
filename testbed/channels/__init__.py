"""Channels from outside the paper: standard profiles, files of paths, and kept soundings."""
