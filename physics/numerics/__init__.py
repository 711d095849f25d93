"""Array tools that several methods share. None of them knows about the sun or the clouds."""
