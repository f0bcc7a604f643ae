"""Individual records: a row for each subject and time."""
