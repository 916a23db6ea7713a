"""The compiled core. It checks no bounds: only validated data may reach it."""
