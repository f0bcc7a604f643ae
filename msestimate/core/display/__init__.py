"""Results as text and tables, for a notebook and the report alike. It takes plain descriptions."""
