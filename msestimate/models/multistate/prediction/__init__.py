"""What a fitted multi-state model says of one person."""
