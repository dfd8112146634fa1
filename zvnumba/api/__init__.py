"""The public functions. Import them from `zvnumba`; these module paths are private."""
