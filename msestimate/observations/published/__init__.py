"""Reading published tables by age, and printed transition matrices."""
