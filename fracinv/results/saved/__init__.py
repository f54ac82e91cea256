"""Results as files, which hold numbers and text, and never code."""
