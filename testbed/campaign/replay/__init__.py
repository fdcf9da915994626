"""Decoding stored captures again, and finding bursts in them."""
