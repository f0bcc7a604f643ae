"""Expected values when rates depend on durations, from the renewal equation on a Lexis grid."""
