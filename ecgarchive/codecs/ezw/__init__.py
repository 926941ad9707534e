"""Zerotree wavelet coding, classic and improved (Peng and Wang 2016). See docs/codecs/ezw.md."""

from ecgarchive.codecs.ezw.method import CLASSIC, METHOD, Zerotrees

__all__ = ["CLASSIC", "METHOD", "Zerotrees"]
