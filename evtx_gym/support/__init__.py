"""What every layer leans on: errors, size limits, safe files, YAML, extras and compiling."""
