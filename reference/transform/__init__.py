"""Mode 1 of `beat`, from docs/codecs/beat-transform.md. The order of operations on reals matters."""
