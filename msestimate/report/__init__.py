"""What a study found, and its three forms: an HTML page, an Excel workbook and the terminal's summary."""
