"""The compiled dynamics and random draws."""
