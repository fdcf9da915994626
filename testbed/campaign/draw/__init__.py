"""The one sequence that makes and scores a burst, in any lab."""
