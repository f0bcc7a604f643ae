"""Administrative registers, in which a state is inferred from yearly presence."""
