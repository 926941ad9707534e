"""ECGs in XML: HL7 aECG, GE MUSE and Philips."""

from __future__ import annotations

from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import channels_of
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.reading import naming
from ecgarchive.formats.xml_ecg import aecg, muse, philips
from ecgarchive.formats.xml_ecg.document import parse, root_name
from ecgarchive.recording import Recording, Source

_READERS = {"AnnotatedECG": aecg.read, "RestingECG": muse.read, "restingecgdata": philips.read}
# Recognised only to be refused by name: in a folder, an ECG must not be passed over as some other file.
_UNSUPPORTED = {
    "CardiologyXML": "GE CardioSoft XML",
    "sapphire": "GE Sapphire XML",
    "SchillerEDI": "Schiller SEMA XML",
    "ECG": "XML with the root <ECG>, as Mortara ELI writes,",
}


def recognises(path: Path, head: bytes) -> bool:
    return root_name(path, head) in _READERS.keys() | _UNSUPPORTED.keys()


def open_source(path: Path, options: ReadOptions) -> Source:
    warnings: list[str] = []
    with naming(path):
        root = parse(path, options.encoding, warnings)
        if root.tag not in _READERS:
            kind = _UNSUPPORTED.get(root.tag, f"XML with the root <{root.tag}>")
            raise SourceError(f"{kind} is not supported. Export it as HL7 aECG, DICOM or SCP-ECG.")
        content = _READERS[root.tag](root, warnings)
        return Recording(
            channels_of(path, content.leads),
            name=path.stem,
            format=content.format,
            start=content.start,
            patient=content.patient or None,
            comments=[comment for comment in content.comments if comment],
            header=content.header,
            annotations=[annotations for annotations in content.annotations if len(annotations)],
            files=[path],
            warnings=dict.fromkeys(warnings),
        )
