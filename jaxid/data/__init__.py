"""Records of measurements, with their times, dates and names."""
