"""What a run leaves behind: its folder, tables, terminal output and reports."""
