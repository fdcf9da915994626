"""Carrying bursts by arithmetic."""
