"""The functions and result classes that users call."""
