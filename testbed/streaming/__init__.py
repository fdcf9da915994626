"""Bursts for as long as asked, through faults and with no run folder: `testbed stream`."""
