"""The HTML report, the workbook and the terminal's summary."""
