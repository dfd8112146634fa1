"""Pictures of a store, to check it by eye."""
