"""Running a pure function at once, with only its loops over rows compiled."""
