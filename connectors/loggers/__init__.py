"""Logger files: their layout, their time stamps, and their rows."""
