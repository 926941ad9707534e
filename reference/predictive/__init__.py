"""Mode 0 of `beat`, from docs/codecs/beat-predictive.md."""
