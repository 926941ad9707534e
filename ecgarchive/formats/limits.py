"""Limits on files from outside, well above real ones. Past them a file is refused before it is parsed."""

MAX_CHANNELS = 1024
MAX_HEADER_BYTES = 16 << 20
MAX_XML_BYTES = 256 << 20
MAX_XML_DEPTH = 100
MAX_RATE = 1_000_000
MAX_SECONDS = 10 * 366 * 86400
