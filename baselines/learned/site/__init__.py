"""What the grid policy adds for batteries, sun, a meter and phases."""
