"""`sunfield report`: the Python here gathers data, and the scripts in assets/ draw it."""
