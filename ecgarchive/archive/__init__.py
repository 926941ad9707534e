"""The operations of an archive. `api.Archive` is their one entrance."""
