"""From log entries and containers to rows of the index, and from rows to what users see."""
