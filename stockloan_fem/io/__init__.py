"""Files in and out: case files, books, results, checkpoints and plots."""
