"""Integer arrays to named byte streams and back. Nothing here touches files or SQL."""
