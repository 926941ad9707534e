"""Records that try a plot, a report or the viewer."""

import h5py
import numpy as np

from ecgarchive import Annotations, Channel, Recording
from ecgarchive.synthetic import synthetic_ecg

MARKUP = '<img src=x onerror="window.ran=1"><script>window.ran=1</script>'
MATHTEXT = r"$\frac{1}{$ & $x^2$"


def hostile_recording():
    lead = synthetic_ecg(20).channels[0]
    channels = [
        Channel(MATHTEXT, lead.digital, 360, gain=200),
        Channel(MARKUP, lead.digital, 360, unit="<b>$µ$</b>"),
    ]
    labels = Annotations("<i>$a$", 360, [100, 200, 400], ["N", '"', "V"], ["", MARKUP, ""])
    return Recording(channels, comments=[MARKUP, "right\u202eleft 心電図"], annotations=[labels])


def square_wave(millivolts=2.0, offset=0.0, seconds=10):
    """Two seconds to a period."""
    high = np.arange(seconds * 250) % 500 < 250
    return Channel("II", np.rint(200 * (high * millivolts + offset)).astype(int), 250, gain=200)


def damage(archive, record_id):
    """Flips a byte in the middle of the samples, and returns the range that is lost."""
    path = archive.path / archive.info(record_id).parts[0]["file"]
    with h5py.File(path) as container:
        stream = max(container["streams"].values(), key=len)
        place = stream.id.get_offset() + len(stream) // 2
    content = bytearray(path.read_bytes())
    content[place] ^= 0xFF
    path.chmod(0o600)
    path.write_bytes(content)
    lost = archive.read(record_id, mark_damage=True).damaged[0]
    return lost.start, lost.stop
