"""Limits on files from outside, well above real ones. Past them a file is refused before it is parsed."""

MAX_CHANNELS = 1024
MAX_HEADER_BYTES = 16 << 20
MAX_XML_BYTES = 256 << 20
MAX_XML_DEPTH = 100
MAX_XML_ELEMENTS = 1_000_000
MAX_SCP_BYTES = 32 << 20
MAX_RATE = 1_000_000
MAX_SECONDS = 10 * 366 * 86400
MAX_RESTING_SAMPLES = 1 << 24
"""Samples that a short ECG may claim beyond its bytes, by compression or by leads that start late."""
MAX_LINE_CHARACTERS = 1 << 17
MAX_TEXT_EVENTS = 1_000_000
"""Gaps, and notes, in one text file."""
