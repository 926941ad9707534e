"""Two-dimensional coding of beats under context models (Huang, Chen and Wang 2008).

See docs/codecs/context2d.md.
"""

from ecgarchive.codecs.context2d.method import METHOD

__all__ = ["METHOD"]
