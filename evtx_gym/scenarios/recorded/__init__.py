"""The parts of a scenario that come from files. These modules load pandas."""
