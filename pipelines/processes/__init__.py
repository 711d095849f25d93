"""What starts, tunes and watches the processes that a graph runs in."""
