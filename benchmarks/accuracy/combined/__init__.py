"""The study of cases that combine features."""
