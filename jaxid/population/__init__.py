"""Mixed effects: one model for every subject, with parameters that vary among them."""
