"""The paper's case study, and a check of its claims."""
