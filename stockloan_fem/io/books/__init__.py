"""Books: many contracts from a spreadsheet."""
