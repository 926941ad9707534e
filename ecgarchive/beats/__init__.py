"""R-peak detection, and what lossy coding does to beats."""

from ecgarchive.beats.detection import Detection, detect_beats, ecg_leads
from ecgarchive.beats.fidelity import BeatChanges, beat_changes

__all__ = ["BeatChanges", "Detection", "beat_changes", "detect_beats", "ecg_leads"]
