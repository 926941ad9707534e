"""Where bytes are kept and how they are published: folder, object store, locks, log and parity."""
