"""What the checks look at. Opening a subject never raises on damage; a check reports it."""
