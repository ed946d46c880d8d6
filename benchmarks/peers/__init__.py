"""Other pricers to compare with."""
