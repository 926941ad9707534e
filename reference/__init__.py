"""A slow, readable decoder for the codec `beat`, written from docs/storage.md and docs/codecs/ alone.

It shows that those pages are enough to get the samples back, so it uses only h5py and plain Python.
"""

from reference.basics import FormatError
from reference.container import Channel, decode_container

__all__ = ["Channel", "FormatError", "decode_container"]
