"""A problem as plain tables, from a file or from flags, and the objects that they describe."""
