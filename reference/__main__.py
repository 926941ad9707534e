"""`python -m reference CONTAINER.h5`: decode a container, and compare each channel with its stored hash."""

import argparse
import sys

from reference.basics import FormatError
from reference.container import decode_container, read_manifest, sha256_of


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m reference", description=__doc__)
    parser.add_argument("container")
    path = parser.parse_args(arguments).container
    try:
        channels, entries = decode_container(path), read_manifest(path)["channels"]
    except (FormatError, OSError) as error:
        print(f"{path} cannot be decoded: {error}", file=sys.stderr)
        return 1
    status = 0
    for channel, entry in zip(channels, entries, strict=True):
        matches = sha256_of(channel) == entry["decoded_sha256"]
        print(f"{channel.name}: {len(channel.digital)} samples, {'ok' if matches else 'MISMATCH'}")
        if not matches:
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
