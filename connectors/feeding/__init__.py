"""From an archive to the topics: what is new, and what has been sent."""
