"""Reading published figures: life tables and rates by age, and transition matrices."""
