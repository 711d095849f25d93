"""Where the clouds are: their heights, layers and motion, from sky cameras."""
