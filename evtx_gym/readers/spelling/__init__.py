"""What one cell or one column's name says, in the languages that exports use."""
