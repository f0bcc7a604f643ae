"""Making a panel from data in another layout: wide, spells, or the times of events."""
