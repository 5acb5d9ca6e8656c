"""What every stage shares: errors, names, and reading and writing files."""
