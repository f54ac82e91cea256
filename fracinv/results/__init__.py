"""What every solver returns: its printout, its pictures and its files."""
