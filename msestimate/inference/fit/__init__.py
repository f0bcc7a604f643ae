"""What every fit can do, whatever its family."""
