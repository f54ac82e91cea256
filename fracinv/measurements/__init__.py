"""What was measured: the data, what they see of a field, their noise, and their files."""
