"""One module for each format that is written, and what they share."""
