"""What an archive gives back, in a few hashes.

Run as a child process, it prints those of the folders named.
"""

import hashlib
import json
import sys

import ecgarchive


def sha256(*pieces):
    return hashlib.sha256(b"".join(pieces)).hexdigest()


def digest(archive):
    found = {}
    for record in archive.records():
        channels = archive.read(record.id).channels
        labels = [archive.annotations(record.id, source) for source in archive.annotators(record.id)]
        described = [[each.name, each.unit, str(each.rate), each.gain, each.baseline] for each in channels]
        listed = [[each.source, each.time.tolist(), list(each.label), list(each.note)] for each in labels]
        bound = record.bound
        found[record.id] = {
            "facts": json.dumps(
                [record.patient, record.start, record.held, record.retain_until, record.codec], default=str
            ),
            "bound": json.dumps([bound.max_error, bound.max_prd, bound.prd_kind, bound.ratio]),
            "samples": sha256(
                *(each.digital.astype("<i4").tobytes() + each.valid.tobytes() for each in channels)
            ),
            "meaning": sha256(json.dumps([described, listed]).encode()),
        }
    return found


if __name__ == "__main__":
    print(json.dumps([digest(ecgarchive.open(folder)) for folder in sys.argv[1:]]))
