"""File formats, each opened as rows of text cells."""
