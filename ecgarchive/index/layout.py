"""What plain SQL needs to know of schema.py, without loading SQLAlchemy. A test keeps the two alike."""

REVISION = "0001"
"""The newest migration."""

_COLUMNS = {
    "state": "id log_number log_hash log_position parity retired",
    "patients": "number id",
    "records": "number key id suffix patient start start_wall zone_seconds duration format codec exact "
    "max_error max_prd prd_kind ratio source_bits stream_bytes stored_bytes held retain_until notes "
    "stored_at revision seal hashed_at verified_at",
    "channels": "record position name unit rate length resolution marker calibrations max_error peak_error "
    "prd error_sums",
    "parts": "record position file sha256 size start stop first_label last_label content parameters",
    "tracks": "record position source labels last_beat",
    "minutes": "record track minute beats intervals interval_sum lowest_rate mean_rate highest_rate "
    "longest_rr longest_rr_start labels",
    "events": "label record track time repeat duration note",
}
COLUMNS = {table: tuple(names.split()) for table, names in _COLUMNS.items()}
BOOLEANS = ("exact", "held")


def columns_of(table: str, but: str = "") -> str:
    """By name rather than as *, so that a damaged table fails the query instead of giving other columns."""
    return ", ".join(f"{table}.{name}" for name in COLUMNS[table] if name != but)
