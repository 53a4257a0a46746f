"""Small loops without XLA: a function becomes a tape of instructions, which one machine runs."""
