"""The grid policy. Saved models depend on its features: changing one needs a new model format."""
