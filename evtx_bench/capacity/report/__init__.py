"""What the capacity study tells its reader."""
