"""The read-only HTTP API and the viewer. Needs the "web" extra."""
