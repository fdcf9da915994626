"""What programs and notebooks call. `testbed` itself offers these names."""
