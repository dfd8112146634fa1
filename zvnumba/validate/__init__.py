"""Validation: `subjects/` opens the parts of a store, and the table of `checks/` judges them."""
