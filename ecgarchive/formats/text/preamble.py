"""The lines above a table: settings such as "Sample Rate,512 hertz", and the header of OpenSignals."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import Any

from ecgarchive.errors import SourceError
from ecgarchive.formats.text.cells import Clock, is_value, read_number

_KEYS = {
    "rate": r"sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate|rate|samples? per second"
    r"|(?:mess|abtast)(?:rate|frequenz)"
    r"|.*(?:échantillonnage|muestreo|campionamento|amostragem|bemonstering|samplings|próbkowania).*"
    r"|частота (?:дискретизации|выборки)|サンプル?レート|サンプリング\w*|采样\w+",
    "unit": r"units?|einheit|unité|unidade?|unità|eenheid|enhet|jednostka|единиц.*|単位|单位",
    "lead": r"leads?|labels?|ableitung|dérivation|derivación|derivazione|derivação|afleiding|avledning"
    r"|отведение|誘導|リード|导联",
    "start": r"record(?:ed|ing) (?:date|time)|start(?:[ _]?(?:time|date))?|date|datum|aufzeichnungsdatum"
    r"|aufnahmedatum|date d.enregistrement|fecha de (?:registro|grabación)|data (?:di )?registrazione",
    "patient": r"(?:patient|subject)(?:en)?[ _-]?(?:id|number|nr\.?)|mrn",
    "resolution": r"(?:adc )?resolution|bits",
}
_PAIR = re.compile(r"""["']?([^\W\d][^,;\t:="]{0,80}?)["']?\s*(?::=|[,;\t:=])\s*(.*)""")
_RATE = re.compile(r"(\d[\d.,' ]{0,24}?)\s*(k?hz|her[tcz]\w*|гц|герц|ヘルツ|赫兹|sps|samples?/s\w*)?", re.I)
_LEAD_WORD = re.compile(rf"(?:{_KEYS['lead']})\s+(?=\S)", re.IGNORECASE)
_VOLTS = re.compile(r"[µμumn]V")
_BIRTH = re.compile(r"birth|geburt|naissance|naci|nasci|geboorte|生|рожд", re.IGNORECASE)


@dataclass
class Preamble:
    rate: Fraction | None = None
    unit: str = ""
    start: datetime | None = None
    patient: str | None = None
    names: list[str] = field(default_factory=list)
    """For all columns, or for all that are signals."""
    inputs: list[int] = field(default_factory=list)
    """The columns of sensors, which are put before those of switches."""
    resolutions: dict[int, int] = field(default_factory=dict)
    resolution: int | None = None
    comments: list[str] = field(default_factory=list)
    header: dict[str, Any] = field(default_factory=dict)


def _pair(line: str) -> tuple[str, str] | None:
    found = _PAIR.fullmatch(line.strip().lstrip("#%/ \t"))
    return found and (found[1].strip(), " ".join(found[2].rstrip(",;\t ").strip("\"'").split()))


def _meaning(key: str, value: str) -> str | None:
    """The setting that a line gives. Values tell too, as keys come in any language."""
    bare = re.sub(r"\s*[(\[].*", "", key).lower()
    meaning = next((name for name, keys in _KEYS.items() if re.fullmatch(keys, bare)), None)
    rate = _RATE.fullmatch(value)
    if meaning:
        return None if meaning == "rate" and not rate else meaning
    if rate and len(rate[2] or "") > 3 and not re.search(r"filt|pass|notch|mains|band", bare):
        return "rate"
    if re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [+-]\d{4}", value) and not _BIRTH.search(key):
        return "start"
    return None


def is_setting(line: str) -> bool:
    """Whether the line gives a known setting, and so is no row of column names."""
    key, value = _pair(line) or ("", "")
    meaning = _meaning(key, value)
    if meaning == "unit":
        return not re.search(r"[,;\t]", value)
    if meaning == "lead":
        return bool(_LEAD_WORD.match(value)) or ":" in line or "=" in line
    return meaning is not None and (value[:1].isdigit() or not re.search(r"[,;\t]", line))


def names_one_lead(lines: list[str]) -> bool:
    """The Apple Watch ends its settings with one lead and its unit."""
    pairs = [pair for line in lines[-2:] if (pair := _pair(line))]
    if len(pairs) != 2 or not _VOLTS.fullmatch(pairs[1][1]) or re.search("[,;]", pairs[0][1]):
        return False
    return bool(_LEAD_WORD.match(pairs[0][1]) or re.search(r"(?<![A-Za-z])I$", pairs[0][1]))


def read_preamble(lines: list[str], mark: str | None, warnings: list[str]) -> Preamble:
    preamble = Preamble()
    pairs = []
    for line in lines:
        text = line.strip().lstrip("#% \t").rstrip(",;\t ")
        if text.startswith("{") and '"sampling rate"' in text:
            _read_opensignals(text, preamble)
        elif (
            not text or text.startswith("```") or text.strip('"').startswith("sep=") or text == "EndOfHeader"
        ):
            continue
        elif pair := _pair(line):
            key, value = pair
            earlier = preamble.header.get(key)
            preamble.header[key] = value if earlier is None else f"{earlier}\n{value}"
            pairs.append(pair)
        else:
            preamble.comments.append(text)
    for key, value in pairs:
        _apply(key, value, mark, preamble, warnings)
    if len(pairs) >= 3 and names_one_lead(lines) and not preamble.unit:
        # In a language that is not listed, the order still tells: rate, lead, unit.
        (rate_key, rate), (_, lead), (_, preamble.unit) = pairs[-3:]
        if (found := _RATE.fullmatch(rate)) and found[2]:
            preamble.rate = preamble.rate or _rate(rate_key, rate, mark)
        if not preamble.names and lead.endswith("I"):
            preamble.names = ["I"]
    return preamble


def _apply(key: str, value: str, mark: str | None, preamble: Preamble, warnings: list[str]) -> None:
    meaning = _meaning(key, value)
    if meaning == "rate" and (rate := _rate(key, value, mark)):
        if preamble.rate not in (None, rate):
            raise SourceError(f"it states two rates, {float(preamble.rate or 0):g} and {float(rate):g} Hz.")
        preamble.rate = rate
    elif meaning == "unit":
        preamble.unit = value
    elif meaning == "lead":
        preamble.names = re.split(r"\s*[,;]\s*|\s+", _LEAD_WORD.sub("", value))
    elif meaning == "patient":
        preamble.patient = value or None
    elif meaning == "resolution" and (bits := re.fullmatch(r"([0-9]{1,2})(?: ?bits?)?", value)):
        preamble.resolution = int(bits[1])
    elif meaning == "start" and is_value(value):
        clock = Clock()
        with suppress(ValueError, OverflowError):
            clock.read(value)
        preamble.start = preamble.start or clock.start
        if clock.unclear_date:
            warnings.append(f"The date {clock.unclear_date!r} is not clear; give the start with --start.")


def _rate(key: str, value: str, mark: str | None) -> Fraction | None:
    found = _RATE.fullmatch(value)
    if not found:
        return None
    factor = 1000 if "khz" in f"{key} {found[2]}".lower() else 1
    readings = {each: number for each in ".," if (number := read_number(found[1], each))}
    # 512,508 and 1,000 read two ways, a thousand times apart, and only one of them is a signal's rate.
    likely = [number for number in readings.values() if 20 <= number * factor < 20_000]
    chosen = next(iter(likely), readings.get(mark or ".") or next(iter(readings.values()), None))
    return Fraction(str(chosen)) * factor if chosen else None


def _read_opensignals(text: str, preamble: Preamble) -> None:
    try:
        preamble.header["devices"] = json.loads(text, parse_constant=str)
        devices = sorted(preamble.header["devices"].values(), key=lambda device: device.get("position", 0))
        rates = {Fraction(str(float(device["sampling rate"]))) for device in devices}
        for device in devices:
            _name_columns(device, preamble)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise SourceError("its OpenSignals header is malformed. Export the recording again.") from None
    if len(rates) != 1:
        raise SourceError("OpenSignals text with devices at different rates is not supported.")
    preamble.rate = rates.pop()
    with suppress(ValueError, KeyError):
        stamp = f"{devices[0]['date']} {devices[0]['time']}"
        preamble.start = datetime.strptime(stamp if "." in stamp else f"{stamp}.0", "%Y-%m-%d %H:%M:%S.%f")


def _name_columns(device: dict[str, Any], preamble: Preamble) -> None:
    """The analogue inputs come last, and are named after their sensors."""
    columns = [str(name) for name in device["column"]]
    sensors = [str(name) for name in device.get("sensor", [])][: len(columns)]
    for at, sensor in enumerate(sensors, start=len(columns) - len(sensors)):
        preamble.inputs.append(len(preamble.names) + at)
        if sensor.upper() not in ("RAW", "CUSTOM", ""):
            columns[at] = sensor if sensors.count(sensor) == 1 else f"{sensor} {columns[at]}"
    # BITalino lists a resolution for every column, and biosignalsplux only for the inputs.
    resolutions = device.get("resolution", [])
    resolutions = resolutions if isinstance(resolutions, list) else [resolutions] * len(sensors)
    for at, bits in enumerate(resolutions, start=len(preamble.names) + len(columns) - len(resolutions)):
        preamble.resolutions[at] = int(bits)
    preamble.names += columns
