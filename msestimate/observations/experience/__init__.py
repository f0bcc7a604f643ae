"""An experience study: from files of policies and claims to exposures, ratios and the policies in force."""
