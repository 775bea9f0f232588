"""Log lines, tracker values and the run file."""
