"""The steps from the text of a file to typed columns, which the formats share."""
