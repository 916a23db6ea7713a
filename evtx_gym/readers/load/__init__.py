"""Load: which columns and rows hold it, what their blanks mean, and their sum."""
