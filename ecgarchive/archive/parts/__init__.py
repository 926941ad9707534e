"""One part of a record: samples into a container, and back."""
