"""One folder for each family of models, with all that is peculiar to it."""
