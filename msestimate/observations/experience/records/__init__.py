"""Reading and checking the files of policies and claims, and the stays that they imply."""
